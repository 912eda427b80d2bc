//! A mongosh whose driver has changed its private parts.

use super::*;

/// Gives the project a mongosh in which an assignment to this method of the driver has no effect.
fn with_fixed(p: &Project, file: &str, class: &str, method: &str) {
    let preload = format!(
        "const Module = require('module'), load = Module.prototype.load;
        Module.prototype.load = function (file) {{
          load.call(this, file);
          if (!file.endsWith('/mongodb/lib/{file}.js')) return;
          const {{ prototype }} = this.exports.{class}, method = prototype.{method};
          Object.defineProperty(prototype, '{method}', {{ get: () => method, set() {{}} }});
        }};"
    );
    std::fs::write(p.beside("preload.js"), preload).unwrap();
    let wrapper = p.script(
        "mongosh",
        &format!("NODE_OPTIONS='--require {}' exec mongosh \"$@\"", p.beside("preload.js").display()),
    );
    p.configure(json!({ "mongosh": wrapper }));
}

#[test]
fn a_run_that_needs_a_missing_part_stops_before_it_writes() {
    let p = Project::with(&["a"]);
    p.write("indexes/users.json", r#"[{ "a": 1 }]"#);
    p.ok("doctor").has("all that miri leans on works");

    with_fixed(&p, "cmap/connection", "Connection", "command");
    p.run("doctor").exits(1).has("cannot use the driver's `Connection.command`");
    p.run("sync --undo").exits(1).has("which it needs for undo");
    assert!(!p.db.collections().iter().any(|name| name == "users" || name == "log"));
    p.ok("sync").has("repairs cannot be tried");

    with_fixed(&p, "mongo_client", "MongoClient", "startSession");
    p.write("g/b.js", marker("b"));
    p.write("g/c.js", marker("c") + "export const transaction = true;");
    p.run("sync").exits(1).has("which it needs for `transaction = true`");
    assert_eq!(p.log(), "up a");
}
