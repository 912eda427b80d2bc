//! Orders the patches by `dependsOn`, and checks the names in `dependsOn` and `supersedes`.

use super::squash::{Names, id_of};
use crate::{
    error::Error,
    model::{Kind, ScriptId},
    script::Script,
    text::did_you_mean,
};

/// The positions of the patches that each script depends on. Other kinds of script run before all patches.
fn needs(scripts: &[(&ScriptId, Option<&Script>)]) -> Vec<Vec<usize>> {
    let position =
        |name: &String| scripts.iter().position(|(id, _)| id.kind() == Kind::Patch && id.is_named(name));
    let each = scripts.iter().map(|(_, script)| {
        script.iter().flat_map(|script| &script.depends_on).filter_map(position).collect()
    });
    each.collect()
}

/// A chain of dependencies that leads from `from` to a position that `to` accepts.
fn way(
    needs: &[Vec<usize>],
    from: usize,
    to: &dyn Fn(usize) -> bool,
    seen: &mut Vec<usize>,
) -> Option<Vec<usize>> {
    needs[from].iter().find_map(|next| match () {
        () if to(*next) => Some(vec![from, *next]),
        () if seen.contains(next) => None,
        () => {
            seen.push(*next);
            way(needs, *next, to, seen).map(|rest| [vec![from], rest].concat())
        }
    })
}

/// The positions of `scripts`, which are sorted by name, in the order in which they run. A dependency moves
/// ahead of the first patch that needs it, with those before it in its group.
pub fn by_dependencies(scripts: &[(&ScriptId, Option<&Script>)]) -> Vec<usize> {
    struct Walk<'a> {
        groups: Vec<&'a str>,
        needs: Vec<Vec<usize>>,
        is_begun: Vec<bool>,
        waiting: Vec<usize>,
        order: Vec<usize>,
    }
    fn visit(walk: &mut Walk<'_>, position: usize) {
        if std::mem::replace(&mut walk.is_begun[position], true) {
            return;
        }
        walk.waiting.push(position);
        for needed in walk.needs[position].clone() {
            for earlier in
                (0..needed).filter(|earlier| walk.groups[*earlier] == walk.groups[needed]).collect::<Vec<_>>()
            {
                let is_waiting = |other| walk.waiting.contains(&other);
                if is_waiting(earlier) || way(&walk.needs, earlier, &is_waiting, &mut vec![]).is_some() {
                    break;
                }
                visit(walk, earlier);
            }
            visit(walk, needed);
        }
        walk.waiting.pop();
        walk.order.push(position);
    }
    let groups = scripts.iter().map(|(id, _)| id.group.as_str()).collect();
    let mut walk = Walk {
        groups,
        needs: needs(scripts),
        is_begun: vec![false; scripts.len()],
        waiting: vec![],
        order: vec![],
    };
    // A squash is written for a fresh database, so only the init scripts come before it.
    let is_early = |position: &usize| {
        let (id, script) = scripts[*position];
        id.kind() == Kind::Init || script.is_some_and(|script| !script.replaces.is_empty())
    };
    (0..scripts.len())
        .filter(is_early)
        .chain(0..scripts.len())
        .for_each(|position| visit(&mut walk, position));
    walk.order
}

/// The errors for unknown names and circular dependencies. `all` has every file, including those that could
/// not be read.
pub fn mistakes(scripts: &[Script], all: &[&ScriptId]) -> Vec<Error> {
    let (mut errors, replaced) = (vec![], Names::replaced_by(scripts));
    for script in scripts {
        let lists = [
            ("dependsOn", &script.depends_on[..]),
            ("supersedes", script.supersedes.as_deref().unwrap_or_default()),
        ];
        for (export, name) in
            lists.into_iter().flat_map(|(export, names)| names.iter().map(move |name| (export, name)))
        {
            let may_name =
                |id: &ScriptId| id.kind() <= script.id.kind() && !id.kind().is_hook() && *id != script.id;
            if script.id.kind() != Kind::Patch && export == "dependsOn" {
                errors.push(
                    Error::input(format!("{} exports `dependsOn`, which orders patches alone", script.id))
                        .with_hint("remove it"),
                );
            } else if !replaced.has(&id_of(name)) && !all.iter().any(|id| id.is_named(name) && may_name(id)) {
                let known: Vec<String> = all
                    .iter()
                    .filter(|id| may_name(id))
                    .map(|id| format!("{}/{}", id.group, id.stem()))
                    .collect();
                let hint = did_you_mean(
                    name,
                    known.iter().map(String::as_str),
                    "write 'group/name', and take out the names of deleted files",
                );
                errors.push(
                    Error::input(format!(
                        "{}: `{export}` names `{name}`, which is no other patch",
                        script.id
                    ))
                    .with_hint(hint),
                );
            }
        }
    }
    let misplaced =
        scripts.iter().filter(|script| script.is_after_deploy() && !script.id.kind().is_versioned());
    errors.extend(misplaced.map(|script| {
        Error::input(format!(
            "{} exports `afterDeploy`, which is for patches and driver-style scripts",
            script.id
        ))
        .with_hint("move that work into a patch, or remove the export")
    }));
    let needs = needs(&scripts.iter().map(|script| (&script.id, Some(script))).collect::<Vec<_>>());
    let circle = (0..scripts.len()).find_map(|start| {
        way(&needs, start, &|other| other == start, &mut vec![]).filter(|way| way.len() > 2)
    });
    errors.extend(circle.map(|circle| {
        let names: Vec<String> =
            circle.into_iter().map(|position| scripts[position].id.to_string()).collect();
        Error::input(format!("`dependsOn` goes in a circle: {}", names.join(" → ")))
            .with_hint("take one of these dependencies out")
    }));
    errors
}
