//! Which items an export depends on, across files.

use std::collections::HashSet;

use super::{Code, Export, Role, code::Spot, uses::Use};

impl Code<'_> {
    /// `roots` and all that they use, in the order of first use, so that moving a helper changes
    /// nothing. Each file that is entered adds its top-level statements.
    pub fn reach(&self, roots: &[Spot]) -> Vec<Spot> {
        let (mut reached, mut seen, mut entered) = (vec![], HashSet::new(), HashSet::new());
        let mut pending: Vec<Spot> = roots.iter().rev().copied().collect();
        let mut files = vec![0];
        loop {
            while let Some(spot) = pending.pop() {
                if seen.insert(spot) {
                    reached.push(spot);
                    files.push(spot.0);
                    pending.extend(self.used_by(spot, &mut files).into_iter().rev());
                }
            }
            let Some(file) = files.iter().copied().find(|file| entered.insert(*file)) else { return reached };
            let always = self.spots(file, Role::acts);
            pending.extend(always.into_iter().rev());
        }
    }

    /// A member that is no export, such as `hasOwnProperty`, may look at all of them.
    fn taken(&self, file: usize, path: &[String]) -> Vec<Spot> {
        Some(self.exported(file, path))
            .filter(|named| !named.is_empty())
            .unwrap_or_else(|| self.exported(file, &[]))
    }

    pub(super) fn used_by(&self, spot: Spot, files: &mut Vec<usize>) -> Vec<Spot> {
        let item = self.item(spot);
        if let Role::Import { local: None, from, .. } = &item.role {
            files.extend(self.bundle.files[spot.0].linked(from));
        }
        self.resolve(spot.0, &item.uses, files)
    }

    /// The items that `uses` in `file` mean. The files that they enter are added to `files`.
    pub(super) fn resolve(&self, file: usize, uses: &[Use], files: &mut Vec<usize>) -> Vec<Spot> {
        let mut imported = |from: &str, path: &[String]| {
            let target = self.bundle.files[file].linked(from);
            files.extend(target);
            target.map(|target| self.taken(target, path)).unwrap_or_default()
        };
        let within = |first: Option<&str>, path: &[String]| -> Vec<String> {
            first.map(String::from).into_iter().chain(path.iter().cloned()).collect()
        };
        let mut used = vec![];
        for usage in uses {
            match usage {
                Use::Module { from, path } => used.extend(imported(from, path)),
                Use::Exports { path } => used.extend(self.taken(file, path)),
                // Called as a member of the exports, a function's `this` is the exports.
                Use::This { path } => {
                    used.extend(self.exported(file, path));
                    used.extend(self.exported(file, &within(Some("default"), path)));
                }
                Use::Local { name, path } => {
                    for declared in self.spots(file, |role| role.declares(name)) {
                        used.push(declared);
                        match &self.item(declared).role {
                            Role::Import { from, member, .. } => {
                                used.extend(imported(from, &within(member.as_deref(), path)))
                            }
                            Role::Alias { of_default, .. } => {
                                used.extend(self.taken(file, &within(of_default.then_some("default"), path)));
                            }
                            _ => {}
                        }
                    }
                }
            }
        }
        used
    }

    pub fn reached_by(&self, export: Export) -> Vec<Spot> {
        self.reach(&self.roots(export.name()))
    }
}
