//! Decides what to write for one document, from its images, what the step left and its current state. It does
//! no I/O.

use super::raw::{RawFields, RawValue};

/// The before-image of one write to a document.
#[derive(Clone, Default)]
pub struct Image {
    /// The paths that the write changes. `None` means the whole document.
    pub paths: Option<Vec<String>>,
    /// The old document, or its top-level fields that hold `paths`.
    pub before: RawFields,
    /// The old position of each of those fields, if the write may reorder them.
    pub positions: RawFields,
    /// The values that the write sets, by path, if all are constants. The write unsets the rest of `paths`.
    pub expected: Option<RawFields>,
    pub deletes: bool,
    /// `expected` was read from the document in the write's own transaction, so it is certain.
    pub is_read_back: bool,
}

/// All that a step did to one document.
#[derive(Clone)]
pub struct DocumentImages {
    pub id: RawValue,
    /// Whether the document did not exist before the step. If so, its images do not matter.
    pub was_absent: bool,
    /// The document's images, oldest first.
    pub images: Vec<Image>,
    /// The after-image from the end of the step: the whole document, or the fields that the images name.
    pub left: Option<RawFields>,
}

/// What an undo does with one document.
#[derive(Debug, PartialEq)]
pub enum Restoration {
    Leave,
    Delete,
    Insert(RawFields),
    Update(RawFields),
    /// The document differs from its image, and nothing tells whether the step changed it.
    Unverified,
}

/// A value that has changed since the step, which the undo leaves alone. An empty path means the whole
/// document.
#[derive(Debug, PartialEq)]
pub struct Changed {
    pub path: String,
    pub old: Option<RawValue>,
    pub now: Option<RawValue>,
}

impl Changed {
    /// Whether the application has set the value back to what it was before the step. That is no conflict,
    /// but the undo of an earlier step must leave the value alone.
    pub fn is_written_back(&self) -> bool {
        self.old == self.now
    }
}

/// Whether a step ended in time to record its after-images (`Sealed`), or was killed first.
#[derive(Clone, Copy, PartialEq)]
pub enum Knowledge {
    Ended {
        has_failed: bool,
    },
    /// With `force`, every difference from an image is attributed to the step.
    Killed {
        force: bool,
    },
}

pub fn top_of(path: &str) -> &str {
    path.split('.').next().unwrap_or(path)
}

impl DocumentImages {
    pub fn is_whole(&self) -> bool {
        self.was_absent || self.images.iter().any(|image| image.paths.is_none())
    }

    pub fn paths(&self) -> impl Iterator<Item = &str> {
        self.images.iter().flat_map(|image| image.paths.iter().flatten()).map(String::as_str)
    }

    /// A single successful write of constants needs no after-image. Its own values say what it left, and
    /// cannot be confused with a write by the application.
    pub fn needs_after_image(&self, has_failed: bool) -> bool {
        has_failed || self.was_absent || !matches!(&self.images[..], [only] if only.expected.is_some())
    }

    pub fn judge(&self, now: Option<&RawFields>, knowledge: Knowledge) -> (Restoration, Vec<Changed>) {
        // The after-image of a patch that ran for hours would hold the application's writes too.
        let is_read_back = !self.was_absent && self.images.iter().all(|image| image.is_read_back);
        let is_sealed = !is_read_back
            && matches!(knowledge, Knowledge::Ended { has_failed } if self.needs_after_image(has_failed));
        let left = match now {
            _ if is_sealed && (self.is_whole() || self.left.is_none()) => self.left.clone(),
            None if !is_sealed && self.images.last().is_some_and(|last| last.deletes) => None,
            None => return (Restoration::Leave, vec![]),
            Some(now) if is_sealed => {
                Some(self.with_fields_of(self.left.as_ref().unwrap_or(now), now.clone()))
            }
            Some(now) if !self.was_absent && self.images.iter().all(|image| image.expected.is_some()) => {
                Some(self.as_expected(now.clone()))
            }
            Some(now) if knowledge == (Knowledge::Killed { force: true }) => Some(now.clone()),
            Some(now) if self.rewound(Some(now.clone())).as_ref() == Some(now) => {
                return (Restoration::Leave, vec![]);
            }
            Some(_) => return (Restoration::Unverified, vec![]),
        };
        let (old, mut changed) = (self.rewound(left.clone()), vec![]);
        let verdict = match (&old, &left, now) {
            _ if old == left => Restoration::Leave,
            (Some(_), Some(_), None) => Restoration::Leave,
            (Some(old), None, None) => Restoration::Insert(old.clone()),
            (None, _, _) if left.as_ref() == now => Restoration::Delete,
            (Some(old), Some(left), Some(now)) => match merged(old, left, now, "", &mut changed) {
                merged if merged == *now => Restoration::Leave,
                merged => Restoration::Update(merged),
            },
            _ => {
                let (old, now) = (old.as_ref().map(RawFields::to_value), now.map(RawFields::to_value));
                changed.push(Changed { path: String::new(), old, now });
                Restoration::Leave
            }
        };
        (verdict, changed)
    }

    fn with_fields_of(&self, source: &RawFields, mut document: RawFields) -> RawFields {
        self.paths().map(top_of).for_each(|name| document.set(name, source.get(name).cloned()));
        document
    }

    /// `document` with the named fields as the writes have left them.
    fn as_expected(&self, mut document: RawFields) -> RawFields {
        for image in &self.images {
            let (mut fields, paths) = (image.before.clone(), || image.paths.iter().flatten());
            for path in paths() {
                set_path(&mut fields, path, image.expected.as_ref().and_then(|set| set.get(path)).cloned());
            }
            paths().map(|path| top_of(path)).for_each(|name| document.set(name, fields.get(name).cloned()));
        }
        document
    }

    /// `document` with each write taken back, newest first.
    fn rewound(&self, mut document: Option<RawFields>) -> Option<RawFields> {
        for image in self.images.iter().rev() {
            match (&image.paths, &mut document) {
                (None, _) => document = Some(image.before.clone()),
                (Some(paths), Some(document)) => {
                    let position = |name: &str| Some(image.positions.get(name)?.int()? as usize);
                    put_back(
                        document,
                        &image.before,
                        &paths.iter().map(String::as_str).collect::<Vec<_>>(),
                        &position,
                    )
                }
                (Some(_), None) => {}
            }
        }
        document.filter(|_| !self.was_absent)
    }
}

/// Limits `verdict` so that it leaves alone `paths`, which the application has written. An empty path means
/// the whole document.
pub fn sparing(
    verdict: Restoration,
    now: Option<&RawFields>,
    paths: &[String],
    changed: &mut Vec<Changed>,
) -> Restoration {
    match (verdict, now) {
        (Restoration::Update(mut wanted), Some(now)) if paths.iter().all(|path| !path.is_empty()) => {
            for path in paths {
                let [old, now] = [&wanted, now].map(|fields| value_at(fields, path));
                if old != now {
                    set_path(&mut wanted, path, now.clone());
                    changed.push(Changed { path: path.clone(), old, now });
                }
            }
            if wanted == *now { Restoration::Leave } else { Restoration::Update(wanted) }
        }
        (Restoration::Delete, Some(now)) => {
            changed.push(Changed { path: String::new(), old: None, now: Some(now.to_value()) });
            Restoration::Leave
        }
        (Restoration::Unverified, _) => Restoration::Unverified,
        _ => Restoration::Leave,
    }
}

fn value_at(fields: &RawFields, path: &str) -> Option<RawValue> {
    match path.split_once('.') {
        Some((name, rest)) => value_at(&fields.get(name)?.fields()?, rest),
        None => fields.get(path).cloned(),
    }
}

fn set_path(fields: &mut RawFields, path: &str, value: Option<RawValue>) {
    let Some((name, rest)) = path.split_once('.') else { return fields.set(path, value) };
    let inner = fields.get(name).map_or(value.as_ref().map(|_| RawFields::default()), RawValue::fields);
    if let Some(mut inner) = inner {
        set_path(&mut inner, rest, value);
        fields.set(name, Some(inner.to_value()));
    }
}

/// Gives `paths` the values that they have in `source`. A path ends early at an array.
fn put_back(
    target: &mut RawFields,
    source: &RawFields,
    paths: &[&str],
    position: &dyn Fn(&str) -> Option<usize>,
) {
    let mut names: Vec<&str> = paths.iter().map(|path| top_of(path)).collect();
    names.sort_unstable();
    names.dedup();
    let mut moved = vec![];
    for name in names {
        let own = paths.iter().filter(|path| top_of(path) == name);
        let within: Option<Vec<&str>> = own.map(|path| Some(path.split_once('.')?.1)).collect();
        let inner = |fields: &RawFields| within.as_ref().and_then(|_| fields.get(name)?.fields());
        let value = match (&within, inner(source), inner(target)) {
            (Some(within), Some(from), Some(mut into)) => {
                put_back(&mut into, &from, within, &|name| from.position(name));
                Some(into.to_value())
            }
            _ => source.get(name).cloned(),
        };
        match position(name).zip(value.clone()) {
            Some((position, value)) => {
                target.set(name, None);
                moved.push((position, name, value));
            }
            None => target.set(name, value),
        }
    }
    moved.sort_by_key(|(position, ..)| *position);
    for (position, name, value) in moved {
        target.0.insert(position.min(target.0.len()), (name.as_bytes().to_vec().into(), value));
    }
}

/// A three-way merge: `now`, with the `old` value wherever it still has the value that the step `left`. An
/// array counts as one value.
fn merged(
    old: &RawFields,
    left: &RawFields,
    now: &RawFields,
    path: &str,
    changed: &mut Vec<Changed>,
) -> RawFields {
    if left == now {
        return old.clone();
    }
    let mut result = RawFields::default();
    let versions @ [in_old, _, in_now] = &[old, left, now].map(RawFields::by_name);
    for (name, _) in old.0.iter().chain(now.0.iter().filter(|(name, _)| !in_old.contains_key(&name[..]))) {
        let [old, left, now] = versions.each_ref().map(|fields| fields.get(&name[..]).copied());
        let path = || format!("{path}{}", String::from_utf8_lossy(name));
        let documents = || {
            Some((old.map_or(Some(RawFields::default()), RawValue::fields)?, left?.fields()?, now?.fields()?))
        };
        let value = if left == now {
            old.cloned()
        } else if old == left {
            now.cloned()
        } else if let Some((inner_old, left, now)) = documents() {
            let inner = merged(&inner_old, &left, &now, &(path() + "."), changed);
            (old.is_some() || !inner.0.is_empty()).then(|| inner.to_value())
        } else {
            changed.push(Changed { path: path(), old: old.cloned(), now: now.cloned() });
            now.cloned()
        };
        result.0.extend(value.map(|value| (name.clone(), value)));
    }
    let has_same_values = result.0.len() == now.0.len()
        && result.0.iter().all(|(name, value)| in_now.get(&name[..]) == Some(&value));
    if has_same_values { now.clone() } else { result }
}

#[cfg(test)]
mod tests {
    use mongodb::bson::{Document, RawDocumentBuf, doc};

    use super::*;

    const SEALED: Knowledge = Knowledge::Ended { has_failed: false };

    fn raw(document: Document) -> RawFields {
        RawFields::of(&RawDocumentBuf::from_document(&document).unwrap())
    }

    fn images(
        paths: &[&str],
        before: Document,
        positions: Document,
        expected: Option<Document>,
        left: Document,
    ) -> DocumentImages {
        let paths = Some(paths.iter().map(|path| path.to_string()).collect());
        let image = Image {
            is_read_back: false,
            paths,
            before: raw(before),
            positions: raw(positions),
            expected: expected.map(raw),
            deletes: false,
        };
        DocumentImages {
            id: RawValue::array([]),
            was_absent: false,
            images: vec![image],
            left: Some(raw(left)),
        }
    }

    fn judged(images: &DocumentImages, now: Document, knowledge: Knowledge) -> (Restoration, Vec<String>) {
        let (verdict, changed) = images.judge(Some(&raw(now)), knowledge);
        (verdict, changed.into_iter().map(|kept| kept.path).collect())
    }

    #[test]
    fn a_renamed_field_returns_to_its_place_beside_what_the_application_added() {
        let renamed = images(&["a", "z"], doc! { "a": 1_i64 }, doc! { "a": 1 }, None, doc! { "z": 1_i64 });
        let restored = Restoration::Update(raw(doc! { "_id": 0, "a": 1_i64, "b": 2, "new": 3 }));
        assert_eq!(
            judged(&renamed, doc! { "_id": 0, "b": 2, "z": 1_i64, "new": 3 }, SEALED),
            (restored, vec![])
        );
    }

    #[test]
    fn a_nested_field_is_judged_by_itself_and_a_new_type_is_a_change() {
        let step = images(
            &["p.x", "p.y"],
            doc! { "p": { "x": 1, "y": 1, "z": 1 } },
            doc! {},
            None,
            doc! { "p": { "x": 2, "y": 2, "z": 9 } },
        );
        let restored = Restoration::Update(raw(doc! { "p": { "x": 1, "y": 2.0, "z": 9 } }));
        assert_eq!(
            judged(&step, doc! { "p": { "x": 2, "y": 2.0, "z": 9 } }, SEALED),
            (restored, vec!["p.y".into()])
        );
    }

    #[test]
    fn a_parent_that_the_step_made_stays_only_for_the_applications_fields() {
        let step = images(&["p.x"], doc! {}, doc! {}, Some(doc! { "p.x": 1 }), doc! {});
        for knowledge in [SEALED, Knowledge::Killed { force: false }] {
            assert_eq!(
                judged(&step, doc! { "p": { "x": 1 } }, knowledge).0,
                Restoration::Update(raw(doc! {}))
            );
            assert_eq!(
                judged(&step, doc! { "p": { "x": 1, "y": 2 } }, knowledge).0,
                Restoration::Update(raw(doc! { "p": { "y": 2 } }))
            );
        }
    }

    #[test]
    fn what_a_killed_step_computed_needs_force() {
        let step = images(&["n"], doc! { "n": 1 }, doc! {}, None, doc! {});
        let killed = |force, n: i32| judged(&step, doc! { "n": n }, Knowledge::Killed { force }).0;
        assert_eq!(
            [killed(false, 1), killed(false, 2), killed(true, 2)],
            [Restoration::Leave, Restoration::Unverified, Restoration::Update(raw(doc! { "n": 1 }))]
        );
    }
}
