//! The manual, replayed against real servers. `page.rs` has the syntax, and `make docs` rewrites the outputs.

mod links;
mod page;
mod replay;
mod scrub;

use page::Page;

use crate::rig::{project::repository, *};

macro_rules! replayed {
    ($($test:ident: $path:literal,)*) => {
        const REPLAYED: &[&str] = &[$($path),*];
        $(
            #[test]
            fn $test() {
                replay::check(&Page::read($path));
            }
        )*
    };
}

replayed! {
    readme: "README.md",
    tutorial: "docs/tutorial.md",
    concept_repairs: "docs/concepts/repairs.md",
    guide_backfill: "docs/guides/backfill.md",
    guide_background: "docs/guides/background.md",
    guide_bastion: "docs/guides/bastion.md",
    guide_cookbook: "docs/guides/cookbook.md",
    guide_deploy: "docs/guides/deploy.md",
    guide_edit_a_patch: "docs/guides/edit-a-patch.md",
    guide_environments: "docs/guides/environments.md",
    guide_failed_deploy: "docs/guides/failed-deploy.md",
    guide_held_repair: "docs/guides/held-repair.md",
    guide_indexes: "docs/guides/indexes.md",
    guide_inspect: "docs/guides/inspect.md",
    guide_loops: "docs/guides/loops.md",
    guide_models: "docs/guides/models.md",
    guide_node: "docs/guides/node.md",
    guide_search: "docs/guides/search.md",
    guide_test: "docs/guides/test.md",
    guide_rehearse: "docs/guides/rehearse.md",
    guide_rename_a_field: "docs/guides/rename-a-field.md",
    guide_squash: "docs/guides/squash.md",
    guide_switch: "docs/guides/switch.md",
    guide_tenants: "docs/guides/tenants.md",
    guide_undo: "docs/guides/undo.md",
    guide_validators: "docs/guides/validators.md",
    guide_write_a_patch: "docs/guides/write-a-patch.md",
    reference_json: "docs/reference/json.md",
}

#[test]
fn every_page_with_examples_is_replayed() {
    for page in Page::all() {
        let is_listed = REPLAYED.contains(&page.path.as_str());
        assert_eq!(is_listed, !page.steps().is_empty(), "{} and the list in `replayed!` disagree", page.path);
    }
}

/// Each section of these pages must make sense when it is printed alone.
#[test]
fn each_explained_word_ends_with_its_next_step() {
    for name in ["statuses", "findings", "exit-codes"] {
        let page = Page::read(&format!("docs/reference/{name}.md"));
        for section in page.text.split("\n### ").skip(1) {
            let section = section.split("\n## ").next().unwrap().trim_end();
            let (word, text) = section.split_once("\n\n").unwrap();
            let paragraphs: Vec<_> = text.split("\n\n").collect();
            let is_plain = !word.contains(' ') && !text.contains("\n|") && !text.contains("](");
            let ends_well = paragraphs.len() <= 3 && paragraphs.last().unwrap().starts_with("Next step:");
            assert!(is_plain && ends_well, "{}: {word}", page.path);
        }
    }
}

#[test]
fn the_cookbooks_examples_pass_and_fail_once_their_patches_are_spoiled() {
    let (p, page) = (Project::new(), Page::read("docs/guides/cookbook.md"));
    for step in page.steps() {
        if let page::Step::File { path, text } = step {
            p.write(&format!("../{path}"), text);
        }
    }
    let spoiling = [
        ("locale", "'en'", "'de'"),
        ("mobile", "{ phone: 'mobile' }", "{ phone: 'cell' }"),
        ("quantity", "$toInt", "$toDouble"),
        ("split-name", "rest.join(' ')", "rest[0]"),
        ("embed-profile", "{ $unset: 'profile._id' },", ""),
        ("extract-address", "if (matchedCount === 1)", "if (matchedCount === 0)"),
        ("unique-email", "{ _id: 1 }", "{ _id: -1 }"),
        ("order-status", "['SENT', 'shipped'],", ""),
        ("erase-birthday", "$unset: { birthday: 1 }", "$set: { birthday: null }"),
    ];
    let passed = |report: Value| {
        Vec::from_iter(report["cases"].as_array().unwrap().iter().map(|case| case["passed"] == true))
    };
    assert_eq!(passed(p.json("test")), [true; 9]);
    spoiling
        .into_iter()
        .for_each(|(name, sound, spoiled)| p.edit(&format!("version-1/01-{name}.js"), sound, spoiled));
    assert_eq!(passed(p.run("test --json").exits(3).json()), [false; 9]);
}

#[test]
fn a_loop_over_a_cursor_needs_mongosh_2_1() {
    let p = Project::new();
    p.write(
        "g/a.js",
        marker("a").replace("db.log.insertOne", "for (const _ of db.c.find()); db.log.insertOne"),
    );
    if has_mongosh_2_0() {
        p.run("sync").exits(1).has("cannot walk a cursor");
    } else {
        p.ok("sync --verify");
    }
}

#[test]
fn the_demo_passes_and_leaves_nothing_behind() {
    let p = Project::new();
    Ran::of(p.program(repository("scripts/demo")).arg(env!("CARGO_BIN_EXE_miri")))
        .ok()
        .has("0 findings")
        .has("1 Ok, 1 Degraded")
        .has("(degraded; test() 1 → 0)")
        .has("login: 'lu@example.com'")
        .has("Check passed");
    assert_eq!(p.temporary_files(), [""; 0].map(std::path::PathBuf::from));
}
