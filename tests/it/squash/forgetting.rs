use super::*;

#[test]
fn removed_scripts_are_forgotten_and_later_ones_only_by_name() {
    let p = project_with(&["a", "b", "c", "d", "e"]);
    p.write("init/1.js", "");
    p.ok("baseline");
    ["g/a.js", "g/b.js", "init"].into_iter().for_each(|path| p.remove(path));
    let warnings = p.ok("sync").stderr;
    assert!(warnings.find("miri patch forget").unwrap() < warnings.find("--prune").unwrap(), "{warnings}");
    p.ok("patch forget --dry-run").has("3 steps planned");
    p.run("patch forget g/c").exits(2).has("g/c.js is Ok");
    p.ok("patch forget").has("forgot    g/a.js");
    p.ok("patch forget").has("Nothing to do");
    assert_eq!(p.statuses(), "c Ok, d Ok, e Ok");

    ["g/d.js", "g/e.js"].into_iter().for_each(|path| p.remove(path));
    p.run("patch forget").exits(2).has("ahead").has("miri patch forget g/d.js g/e.js");
    p.ok("patch forget g/e");
    assert_eq!(p.statuses(), "c Ok, d Removed");
    p.ok("patch forget g");
    p.ok("sync").lacks("ahead");
    assert_eq!((p.statuses().as_str(), p.log().as_str()), ("c Ok", ""));
}
