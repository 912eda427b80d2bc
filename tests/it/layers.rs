//! The order of the folders in `docs/architecture.md` is the order in which they may import each other.

use std::{fs, path::Path};

use crate::rig::project::{files_under, repository};

/// The first column of the map, from top to bottom.
fn layers() -> Vec<String> {
    let page = fs::read_to_string(repository("docs/architecture.md")).unwrap();
    let rows =
        page.lines().skip_while(|line| !line.starts_with("| In `src/`")).take_while(|line| !line.is_empty());
    let first_cells = rows.skip(2).map(|row| row.split('|').nth(1).unwrap());
    let names = first_cells.flat_map(|cell| cell.split('`').skip(1).step_by(2));
    names.map(|name| name.trim_end_matches('/').trim_end_matches(".rs").to_owned()).collect()
}

/// The modules that follow `crate::` in a file, also within braces.
fn imported_by(source: &str) -> Vec<String> {
    let code: Vec<&str> = source.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
    let code = code.join("\n");
    let first_word =
        |text: &str| text.trim_start().chars().take_while(|c| c.is_alphanumeric() || *c == '_').collect();
    let mut found = vec![];
    for rest in code.split("crate::").skip(1) {
        let Some(list) = rest.strip_prefix('{') else {
            found.push(first_word(rest));
            continue;
        };
        found.push(first_word(list));
        let mut depth = 1;
        for (position, letter) in list.char_indices() {
            depth += i32::from(letter == '{') - i32::from(letter == '}');
            match (depth, letter) {
                (0, _) => break,
                (1, ',') => found.push(first_word(&list[position + 1..])),
                _ => {}
            }
        }
    }
    found.retain(|name: &String| !name.is_empty());
    found
}

#[test]
fn imports_are_read_in_every_form() {
    let source = "use crate::{a::{b, c}, d};\n// crate::no\nfn f() { crate::e::g() }";
    assert_eq!(imported_by(source), ["a", "d", "e"]);
}

#[test]
fn no_folder_imports_from_one_above_it() {
    let (layers, source) = (layers(), repository("src"));
    let mut upward = vec![];
    for file in files_under(&source).into_iter().filter(|file| file.extension() == Some("rs".as_ref())) {
        let path = file.strip_prefix(&source).unwrap();
        let top = Path::new(path.iter().next().unwrap()).file_stem().unwrap().to_str().unwrap();
        let is_test = path.iter().any(|part| part == "tests" || part == "tests.rs");
        if is_test || ["lib", "main"].contains(&top) {
            continue;
        }
        let own =
            layers.iter().position(|layer| layer == top).unwrap_or_else(|| panic!("the map lacks {top}"));
        let text = fs::read_to_string(&file).unwrap();
        let without_tests = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
        // A name that `lib.rs` exports again would hide which folder it comes from.
        let is_allowed = |name: &String| layers[own..].contains(name) || name == "seeded";
        let forbidden = imported_by(without_tests).into_iter().filter(|name| !is_allowed(name));
        upward.extend(forbidden.map(|name| format!("{} imports {name}", path.display())));
    }
    assert_eq!(upward, [""; 0]);
}
