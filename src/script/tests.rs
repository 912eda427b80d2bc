use proptest::prelude::*;

use super::{
    Analyzer, Difference, Export, Loader, Program, Script, compare::difference as difference_of,
    emit::shell_program,
};
use crate::model::ScriptId;

const REST: &str = "export const test = () => 0; export const down = () => 0;";

/// Loads the text as `g/a.js`. The part after a line of `---` becomes `_lib/h.js`.
fn load(text: &str) -> (Analyzer, Script) {
    let folder = tempfile::tempdir().unwrap();
    let (patch, helper) = text.split_once("---").unwrap_or((text, ""));
    for (name, text) in [("g/a.js", patch), ("_lib/h.js", helper)] {
        std::fs::create_dir(folder.path().join(name).parent().unwrap()).unwrap();
        std::fs::write(folder.path().join(name), text.replace("HELPER", "'../_lib/h.js'")).unwrap();
    }
    let analyzer = Analyzer::new(folder.path().into());
    let script = Loader::new(&analyzer).load(&ScriptId::new("g", "a.js"), &folder.path().join("g/a.js"));
    (analyzer, script.unwrap_or_else(|error| panic!("{error}")).unwrap())
}

fn difference(before: &str, after: &str) -> Difference {
    let (analyzer, stored) = load(before);
    difference_of(&analyzer, &stored, &load(after).1).unwrap()
}

/// Each case holds one `#`, which is edited from 1 to 2.
#[track_caller]
fn assert_edits(expected: Difference, cases: &[&str]) {
    for case in cases.iter().map(|case| case.replace("REST", REST)) {
        assert_eq!(difference(&case.replace('#', "1"), &case.replace('#', "2")), expected, "{case}");
    }
}

#[test]
fn whatever_up_reaches_is_a_change() {
    assert_edits(
        Difference::Up,
        &[
            "REST export const up = () => #;",
            "REST const A = #, B = () => A; function c() { return B() } export const up = () => c();",
            "REST const { a = # } = {}; export const up = () => ({ a });",
            "REST class K { m() { return # } } export const up = () => new K();",
            "REST export const up = () => {}; db = db.getSiblingDB('#');",
            "REST const list = []; list.push(#); export const up = () => list;",
            "REST const list = []; const length = list.push(#); export const up = () => list;",
            "REST const unread = db.c.insertOne({ n: # }); export const up = () => {};",
            "REST const wrap = (f) => f; export const up = wrap(() => #);",
            "REST import x from 'package#'; export const up = () => x;",
            "export const test = () => #, up = () => test(), down = () => 0;",
            "export default { test() {}, down() {}, help() { return # }, up() { this.help() } };",
            "exports.test = exports.down = () => 0; exports.n = #; exports.up = () => module.exports.n;",
            "REST import { a } from HELPER; export const up = () => a(); --- const K = #; export const a = () => K;",
            "REST import * as h from HELPER; export const up = () => h[name]; --- export const a = 1, b = #;",
            "REST import h from HELPER; export const up = () => h.a; --- module.exports = { a: # };",
            "REST import h from HELPER; export const up = () => h(); --- export default function () { return # }",
            "REST export const up = () => require(HELPER).a(); --- exports.b = #; exports.a = function () { return this.b };",
            "REST export const up = () => require(HELPER).a; --- module.exports = make(#);",
            "REST import HELPER; export const up = () => {}; --- globalThis.x = #;",
            "REST const c = require(HELPER); export const up = () => c.default.n; --- module.exports = { default: { n: # } };",
            "REST import c from HELPER; export const up = () => c.hasOwnProperty(k); --- module.exports = { k#: 0 };",
            "REST const require = createRequire(import.meta.url); export const up = () => require(HELPER); --- exports.a = #;",
            "REST const all = []; function rule(x) { all.push(x) } const first = rule(#); export const up = () => all;",
            "REST const all = new Set(); class Rule { constructor(x) { all.add(x) } } const first = new Rule(#); export const up = () => all;",
            "REST const o = {}; class A { static { o.x = # } } export const up = () => o;",
            "REST const switched = use('db#'); export const up = () => {};",
            "function up() { const { N } = this } module.exports = { N: #, up, test() {}, down() {} };",
            "REST export { a as up } from HELPER; --- export const a = () => #;",
            "REST export const up = () => String.raw`\\x3#`;",
            "REST const all = require(HELPER); export const up = () => all[role]; --- const K1 = 'a', K2 = 'b'; module.exports = { x: K1, y: K2, z: K# };",
            "REST import all from HELPER; export const up = () => ({ ...all }); --- const EUR = 0; export default { key#: EUR };",
            "REST import { K1, K2, K# as z } from HELPER; export const up = () => [K1, K2, z]; --- export const K1 = 'a', K2 = 'b';",
            "REST const all = [], ids = [#].map((id) => all.push(id)); export const up = () => all;",
        ],
    );
}

#[test]
fn what_only_test_or_down_reaches_is_an_update() {
    assert_edits(
        Difference::TestOrDown,
        &[
            "const OLD = ObjectId('#'); export const test = () => 0, up = () => 0, down = () => OLD;",
            "const K = #; export const test = () => K, up = (K) => K, down = () => 0;",
            "const K = #; export const test = () => K, up = () => ({ K: 1 }).K, down = () => 0;",
            "const patch = { test() {}, up() {}, down() { return # } }; module.exports = patch;",
            "import old# from HELPER; import f from HELPER; export const test = () => 0, up = () => f(), down = () => old#(#); --- export default () => 0;",
            "const { A, B#: B } = __env; export const test = () => 0, up = () => A, down = () => B;",
            "const { a, b = # } = require('node:crypto'); export const test = () => 0, up = () => a, down = () => b;",
            "const now = dayjs(), cutoff = now.add(#, 'day'); export const test = () => cutoff, up = () => 0, down = up;",
            "class R { constructor() { this.test = 0 } } export const test = () => #, up = () => new R(), down = () => 0;",
            "module.exports = { test() {}, up() { f(function () { return Object.keys(this) }) }, down() { return # } };",
            "const patch = { test() {}, up() {}, down() { return # } }; export { patch as default };",
            "export default Object.freeze({ test() {}, up() {}, down() { return # } });",
            "import { a, b } from HELPER; export const test = a, up = a, down = b; --- export const a = () => 0, b = () => #;",
            "const h = require(HELPER); module.exports = { test() {}, up() { h.a() }, down() { h.b() } }; --- module.exports = { a() {}, b() { # } };",
            "import { b } from HELPER; export const test = () => 0, up = () => 0, down = () => b; --- export const b = {}; b.x = #;",
        ],
    );
}

#[test]
fn what_nothing_reaches_is_no_change() {
    assert_edits(
        Difference::None,
        &[
            "REST const unused = new Date(#); export const up = () => {};",
            "REST export const description = '#'; export const up = () => {};",
            "REST import * as h from HELPER; export const up = () => h.a(); --- export const a = () => 0; export function b() { # }",
            "REST export const description = '#', up = () => ({ $where: function () { return this.description } });",
            "REST export const up = () => { const { a } = require(HELPER) }; --- exports.a = 0; exports.b = #;",
            "REST export const up = async () => { const { a } = await import(HELPER) }; --- export const a = 0, b = #;",
            "REST import * as h from HELPER; const { a } = h; export const up = () => a; --- export const a = 0, b = #;",
            "REST import h from HELPER; export const up = () => h?.a(); --- export default { a() {}, b: # };",
            "REST const { a } = require(HELPER); export const up = a; --- exports.a = () => 0; exports.b = #;",
        ],
    );
}

#[test]
fn the_same_code_may_be_arranged_in_any_way() {
    let arrangements = [
        "const A = 1; function f() { return A } export function test() {} export function up() { f() } export function down() {}",
        "export { test, go as up, down }; function down() {} function go() { f() } function f() { return A } const A = 1; function test() {}",
        "'use strict'; const A = 1; const f = function () { return A }; module.exports = { test() {}, up() { f() }, down: function () {} };",
        "const A = 1, f = () => A; export const test = () => {}, up = () => { f() }, down = () => {};",
        "const f = require(HELPER); exports.test = exports.down = () => {}; (module.exports).up = function up() { f() }; --- const A = 1; module.exports = f; function f() { return A }",
        "import f from HELPER; export default { test() {}, up() { f() }, down() {} }; --- const A = 1; export default function f() { return A }",
        "import { f } from HELPER; export default { test() {}, up() { f() }, down() {} }; --- const A = 1; export function f() { return A }",
    ];
    for arrangement in arrangements {
        assert_eq!(difference(arrangements[0], arrangement), Difference::None, "{arrangement}");
    }
}

#[test]
fn a_value_may_move_into_a_helper_in_any_way() {
    for (value, usage) in
        [("{ a: 1, b: [2] }", "({ ...M })"), ("{ a: 1, b: 2 }", "M.a"), ("(x) => x", "M(1)")]
    {
        let patch = format!("{REST} export const up = () => {usage};");
        for moved in [
            format!("import M from HELPER; {patch} --- const M = {value}; export default M;"),
            format!("import M from HELPER; {patch} --- export default {value};"),
            format!("import {{ M }} from HELPER; {patch} --- export const M = {value};"),
            format!("const M = require(HELPER); {patch} --- const M = {value}; module.exports = M;"),
            format!("const M = require(HELPER); {patch} --- module.exports = {value};"),
        ] {
            assert_eq!(
                difference(&format!("const M = {value}; {patch}"), &moved),
                Difference::None,
                "{moved}"
            );
        }
    }
}

#[test]
fn other_spellings_of_the_same_code_agree() {
    for (before, after) in [
        ("((a(), b()), c())", "(a(), b(), c())"),
        ("db.c", "db['c']"),
        ("{ switch (a) { case 1: f(); break } }", "{ switch (a) { case 1: { f(); break } } }"),
        ("class { x; m() {} }", "class { m() {} }"),
        ("{ const { a } = b; }", "{ const { 'a': a } = b; }"),
        ("require('fs')", "require('node:fs')"),
    ] {
        let patch = |body| format!("{REST} export const up = () => {body};");
        assert_eq!(difference(&patch(before), &patch(after)), Difference::None, "{before}");
    }
}

#[test]
fn types_and_the_names_in_down_do_not_touch_up() {
    let analyzer = Analyzer::new("".into());
    let typed = |text: &str| {
        analyzer
            .restore(&ScriptId::new("g", "a.ts"), super::Bundle::single("a.ts".into(), text).into())
            .unwrap()
    };
    let stored = typed(
        "export const test = () => 0, up = () => { let version; return a?.b.c(version) }, down = () => 0;",
    );
    let local = typed(
        "export const test = () => 0, up = () => { let version!: number; return a?.b!.c(version) }, down = () => version();",
    );
    assert_eq!(difference_of(&analyzer, &stored, &local).unwrap(), Difference::TestOrDown);
}

#[test]
fn early_errors_are_found_and_legal_repeats_are_not() {
    let flaw = |text: &str| {
        let parsed = Analyzer::new("".into()).with(&super::Bundle::single("a.js".into(), text), |_| ());
        parsed.err().map(|error| error.message().to_owned())
    };
    assert_eq!(flaw("() => { const a = 1; let a }").unwrap(), "a.js:1:26: `a` is already declared");
    assert_eq!(flaw("const a = 1; export { a, a }").unwrap(), "a.js:1:26: `a` is already exported");
    assert!(flaw("x = /(/").unwrap().starts_with("a.js:1:5: the regular expression is invalid"));
    for broken in [
        "f({ a = 1 })",
        "f((a) => { const a = 1 })",
        "function f(a) { let a }",
        "try {} catch (e) { let e }",
        "(a, a) => 0",
        "export { up }",
        "'use strict'; x = 01",
    ] {
        assert!(flaw(broken).is_some_and(|message| message.starts_with("a.js:1:")), "{broken}");
    }
    assert_eq!(flaw("export const package = new Date(2020, 01, 09) // use strict"), None);
    let legal = r"({ a = 1 } = b); [{ a = 1 }] = b; ({ a = 1 }) => { var a; { let a } }; for ({ a = 1 } of b); (function (a, a) { var a; function a() {} });
try {} catch (e) { var e } try {} catch (e) { { let e } } (a) => (a) => a; ({ m(a) {}, n(a) {}, set p(a) {} }); (class { constructor(a) {} m(a) {} });
var a; var a; function f() {} function f() {} let b; { let b } for (let b;;) { let b } for (const b of c) { const b = 1 }
switch (1) { case 1: let b } try { let b } catch (e) { let b } finally { let b } class K { m() { let b } n() { let b } static { let b } }
x = [function g() { let g }, () => { let b }, { get p() { let b }, set p(v) { let b } }, /[\w-.]{,2}\-]\p{L}(?<n>a)\k<n>/, /\p{L}/u]";
    assert_eq!(flaw(legal), None);
}

#[test]
fn look_alikes_that_mean_something_else_differ() {
    for (before, after) in [
        ("(a + b) * c", "a + b * c"),
        ("(a?.b).c", "a?.b.c"),
        ("a - (b - c)", "a - b - c"),
        ("{ return\n1 }", "{ return 1 }"),
        ("f({ a: 1, b: 1 })", "f({ b: 1, a: 1 })"),
        ("'a b'", "'a  b'"),
        ("1", "'1'"),
        ("f({ a: 1 })", "f({ [a]: 1 })"),
        ("[1, , ]", "[1, ]"),
        ("{ if (a) { if (b) c } else d }", "{ if (a) if (b) c; else d }"),
    ] {
        let patch = |body| format!("{REST} export const up = () => {body};");
        assert_eq!(difference(&patch(before), &patch(after)), Difference::Up, "{before}");
    }
}

/// Who supplies the awaits when `test` and `up` of this patch run.
fn awaited_by(text: &str) -> &'static str {
    let (analyzer, script) = load(text);
    let program =
        analyzer.with(&script.bundle, |code| shell_program(code, Some(&[Export::Test, Export::Up])));
    let Ok(Program::Shell { files, .. }) = program else { panic!() };
    let unit = serde_json::json!(files[0].unit);
    match (unit["rewrite"] == true, unit["code"].to_string().contains("isPending")) {
        (true, _) => "mongosh",
        (false, true) => "miri",
        (false, false) => "nobody",
    }
}

#[test]
fn only_plain_statements_skip_the_rewriter() {
    for (body, expected) in [
        ("db.c.updateMany({ at: new Date() }, {})", "nobody"),
        ("{ return db.c.drop(); }", "nobody"),
        ("run(() => db.c.drop())", "nobody"),
        ("{ db.c.drop(); }", "miri"),
        ("db.c.find().count()", "miri"),
        ("db.c.insertOne({ n: f() })", "miri"),
        ("a ? db.c.drop() : 0", "miri"),
        ("db.c.find().map((row) => new Date(row.at))", "miri"),
        ("db.c.findOne()?.a?.b", "miri"),
        ("db.c.findOne()?.a.b", "mongosh"),
        ("db.c?.drop()", "mongosh"),
        ("{ try { return db.c.drop(); } catch {} }", "mongosh"),
        ("{ for (const x of cursor) {} }", "mongosh"),
        ("({ get n() { return db.c.count(); } })", "mongosh"),
        ("{ class A { n = db.c.count() } }", "mongosh"),
        ("{ Array.from(all, (name) => db[name].count())[0] + 1; }", "mongosh"),
        ("{ db.c.find().forEach((row) => { db.d.insertOne(row); }); }", "mongosh"),
        ("{ load('other.js'); }", "mongosh"),
        ("{ const other = await import(name); }", "nobody"),
    ] {
        let modifier = if body.contains("await") { "async" } else { "" };
        assert_eq!(
            awaited_by(&format!("{REST} export const up = {modifier} () => {body};")),
            expected,
            "{body}"
        );
    }
}

#[test]
fn a_function_that_the_script_can_call_never_becomes_async() {
    for text in [
        "export const test = () => db.c.count() + 1, up = () => { if (test()) db.c.drop(); }, down = () => {};",
        "export const test = () => 1, down = () => {}; export function up() { if (db.c.count()) up(); }",
        "export const test = () => 1, down = () => {}, up = function again() { db.c.count() && again(); };",
        "export const test = () => 1, down = () => {}, up = (n = db.c.count()) => { db.c.drop(); };",
        "export default { test() { return db.c.count() + 1; }, up() { this.test(); }, down() {} };",
        "const all = { test: () => db.c.count() + 1, up() { all.test(); }, down() {} }; export default all;",
        "exports.test = () => db.c.count() + 1; exports.up = exports.down = () => { exports.test(); };",
        "const count = () => db.c.count() + 1, n = count(); export const test = count, up = () => n, down = up;",
    ] {
        assert_eq!(awaited_by(text), "mongosh", "{text}");
    }
}

/// A random expression, printed under a random style.
#[derive(Debug, Clone)]
enum Tree {
    Number(u16),
    Text(String),
    Object(Vec<(String, Tree)>),
    List(Vec<Tree>),
    Call(Vec<Tree>),
    Binary(&'static str, Box<Tree>, Box<Tree>),
    Callback(Box<Tree>),
}

fn trees() -> impl Strategy<Value = Tree> {
    let leaf = prop_oneof![any::<u16>().prop_map(Tree::Number), "[a-z é/*]{0,5}".prop_map(Tree::Text)];
    leaf.prop_recursive(4, 16, 3, |inner| {
        let some = || prop::collection::vec(inner.clone(), 1..3);
        prop_oneof![
            prop::collection::vec(("[a-z]{1,3}", inner.clone()), 1..3).prop_map(Tree::Object),
            some().prop_map(Tree::List),
            some().prop_map(Tree::Call),
            (prop::sample::select(vec!["+", "*", "&&", "||"]), inner.clone(), inner.clone())
                .prop_map(|(op, a, b)| Tree::Binary(op, a.into(), b.into())),
            inner.clone().prop_map(|body| Tree::Callback(body.into())),
        ]
    })
}

struct Printer {
    style: fastrand::Rng,
    /// The index of the literal to alter.
    alter: Option<usize>,
    literals: usize,
}

impl Printer {
    fn pick(&mut self, choices: &[&str]) -> String {
        choices[self.style.usize(..choices.len())].into()
    }

    fn gap(&mut self) -> String {
        self.pick(&["", " ", "\n", "\r\n\t", " /* note */ ", " // note\n"])
    }

    fn list(&mut self, parts: Vec<String>) -> String {
        let parts: Vec<String> = parts.into_iter().map(|part| self.gap() + &part + &self.gap()).collect();
        parts.join(",") + &self.pick(&["", ","])
    }

    fn print(&mut self, tree: &Tree) -> String {
        let is_literal = matches!(tree, Tree::Number(_) | Tree::Text(_));
        let altered = is_literal && self.alter == Some(self.literals);
        self.literals += usize::from(is_literal);
        let text = match tree {
            Tree::Number(number) => {
                let number = u32::from(*number) + u32::from(altered);
                self.pick(&[&number.to_string(), &format!("{number}.0"), &format!("0x{number:X}")])
            }
            Tree::Text(text) => {
                let quote = self.pick(&["'", "\"", "`"]);
                format!("{quote}{text}{}{quote}", if altered { " " } else { "" })
            }
            Tree::Object(members) => {
                let members = members
                    .iter()
                    .map(|(key, value)| {
                        format!("{}:{}", self.pick(&[key, &format!("'{key}'")]), self.print(value))
                    })
                    .collect();
                format!("({{{}}})", self.list(members))
            }
            Tree::List(items) | Tree::Call(items) => {
                let items = items.iter().map(|item| self.print(item)).collect();
                if matches!(tree, Tree::List(_)) {
                    format!("[{}]", self.list(items))
                } else {
                    format!("db.c.f({})", self.list(items))
                }
            }
            Tree::Binary(op, left, right) => {
                format!("({} {op}{} {})", self.print(left), self.gap(), self.print(right))
            }
            Tree::Callback(body) => format!("({} => {})", self.pick(&["x", "(x)"]), self.print(body)),
        };
        if self.style.u8(..4) == 0 { format!("({}{text})", self.gap()) } else { text }
    }
}

/// `up` reaches the first tree directly, the second through a constant and the third through an import.
fn patch(trees: &[Tree], seed: u64, alter: Option<usize>) -> (String, usize) {
    let mut printer = Printer { style: fastrand::Rng::with_seed(seed), alter, literals: 0 };
    let [own, constant, imported] = [0, 1, 2].map(|position| printer.print(&trees[position]));
    let (mark, end) = (printer.pick(&["", "\u{FEFF}"]), printer.pick(&[";", "\n", ";;\r\n"]));
    let text = format!(
        "{mark}import {{ h }} from HELPER{end}const K = {constant}{end}{REST}export const up = () => [{own}, K, h]{end}---export const h = {imported}"
    );
    (text, printer.literals)
}

proptest! {
    #![proptest_config(crate::seeded(200))]

    #[test]
    fn reformatting_never_changes_a_status(trees in prop::collection::vec(trees(), 3), before: u64, after: u64) {
        prop_assert_eq!(difference(&patch(&trees, before, None).0, &patch(&trees, after, None).0), Difference::None);
    }

    #[test]
    fn changing_a_literal_that_up_reaches_always_does(trees in prop::collection::vec(trees(), 3), before: u64, after: u64, which: prop::sample::Index) {
        let (stored, literals) = patch(&trees, before, None);
        prop_assert_eq!(difference(&stored, &patch(&trees, after, Some(which.index(literals))).0), Difference::Up);
    }

    #[test]
    fn no_text_makes_the_parser_panic(text in r"(export |const |import |module\.exports|=>|[a-c=(){}\[\];,.`'/*$<>:?\\é\n ]){0,30}") {
        for file in ["a.js", "a.ts", "a.json"] {
            let analyzer = Analyzer::new("m".into());
            let bundle = super::Bundle::single(file.into(), &text);
            if let Err(error) = analyzer.with(&bundle, |code| drop(shell_program(code, None))) {
                prop_assert!(error.message().starts_with("m/a."), "{}", error);
            }
        }
    }
}
