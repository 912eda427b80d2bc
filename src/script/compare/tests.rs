use std::sync::Arc;

use super::*;
use crate::{
    model::ScriptId,
    script::{
        Analyzer, Bundle, Export,
        source::{Link, SourceFile},
    },
};

/// A patch, with the helper `./h` after `---`. `REST` stands for a `test` and a `down`.
fn exports_that_differ(before: &str, after: &str, rules: ComparisonRules) -> Vec<Export> {
    let analyzer = Analyzer::new("".into());
    let [before, after] = [before, after].map(|text| {
        let text = text.replace("REST", "export const test = () => 0, down = () => 0;");
        let file = |text: &str, imports| SourceFile { path: "a.js".into(), text: Arc::from(text), imports };
        let files = match text.split_once("---") {
            Some((patch, helper)) => {
                vec![file(patch, vec![Link { specifier: "./h".into(), file: 1 }]), file(helper, vec![])]
            }
            None => vec![file(&text, vec![])],
        };
        analyzer.restore(&ScriptId::new("g", "a.js"), Bundle { files }.into()).unwrap()
    });
    differing(&analyzer, &before, &after, rules).unwrap()
}

fn in_up(body: &str) -> String {
    format!("REST export const up = async () => {{ {body} }};")
}

#[test]
fn a_linters_safe_fix_is_no_change() {
    for (before, after) in [
        ("const a = 1; f((x) => x + a)", "const one = 1; f((y) => y + one)"),
        ("try { f() } catch (e) { g(e) }", "try { f() } catch (_error) { g(_error) }"),
        ("const { a, b = 1 } = o; f({ a, b })", "const { a: x, b: y = 1 } = o; f({ a: x, b: y })"),
        (
            "var a = 1, b; for (var i of a) f(i, b)",
            "const a = 1; let b = undefined; for (const i of a) f(i, b)",
        ),
        ("f(function (x) { return x })", "f((x) => x)"),
        ("f(async function named() { await g() })", "f(async () => { await g() })"),
        ("function g(x) { return x } f(g)", "const g = (x) => x; f(g)"),
        ("f({ m: function () { return this.n } })", "f({ m() { return this.n } })"),
        ("f('a' + x + 'b' + 'c', x + y + '', '' + x)", "f(`a${x}bc`, `${x + y}`, `${x}`)"),
        ("f('a' + (x + 1) + `b${'c' + y}`)", "f(`a${x + 1}bc${y}`)"),
        ("f(a['b'], { ['c']: 1 }, a?.['d'])", "f(a.b, { c: 1 }, a?.d)"),
        ("await import('fs')", "await import('node:fs')"),
        (
            "f(parseInt(a), parseFloat(a), NaN, Infinity, -Infinity)",
            "f(Number.parseInt(a), Number.parseFloat(a), Number.NaN, Number.POSITIVE_INFINITY, Number.NEGATIVE_INFINITY)",
        ),
        (
            "if (a) { return 1 } else if (b) { throw c } else { const d = 1; f(d) }",
            "if (a) return 1; if (b) { throw c } const d = 1; f(d)",
        ),
        (
            "for (const x of a) { if (x) { continue } else { f(x) } }",
            "for (const x of a) { if (x) continue; f(x) }",
        ),
        (
            "f(Math.pow(a, 2), new RegExp('a+', 'i')); throw Error('x')",
            "f(a ** 2, /a+/i); throw new Error('x')",
        ),
        ("if (!!a) f(Boolean(b) ? 1 : 2); for (; c; ) g()", "if (a) f(b ? 1 : 2); while (c) g()"),
        ("let n = 0, s; n = n + 1; s = s + 'x'", "let n = 0, s; n += 1; s += 'x'"),
        (
            "f(a.hasOwnProperty(b), Object.prototype.hasOwnProperty.call(a, c))",
            "f(Object.hasOwn(a, b), Object.hasOwn(a, c))",
        ),
        ("'use strict'; f()", "f()"),
    ] {
        assert_eq!(
            exports_that_differ(&in_up(before), &in_up(after), ComparisonRules::Current),
            [],
            "{before}"
        );
    }
}

#[test]
fn renaming_at_the_top_level_and_across_files_is_no_change() {
    for (before, after) in [
        (
            "REST var a = 1; function f(x) { return x + a } export const up = () => f(a)",
            "REST const b = 1, g = (y) => y + b; export const up = () => g(b)",
        ),
        (
            "REST import { a } from './h'; export const up = () => a() --- export const a = () => 1",
            "REST import { b as c } from './h'; export const up = () => c() --- export function b() { return 1 }",
        ),
        (
            "REST import * as a from './h'; export const up = () => a.f() --- export const f = (x) => x",
            "REST import * as b from './h'; export const up = () => b.f() --- export const f = (y) => y",
        ),
        (
            "REST import fs from 'fs'; export const up = () => fs",
            "REST import files from 'node:fs'; export const up = () => files",
        ),
        (
            "REST const a = require('./h'); export const up = () => a.f() --- exports.f = function (x) { return x }",
            "REST const b = require('./h'); export const up = () => b.f() --- exports.f = (y) => y",
        ),
    ] {
        assert_eq!(exports_that_differ(before, after, ComparisonRules::Current), [], "{before}");
    }
}

#[test]
fn what_only_looks_like_such_a_fix_is_a_change() {
    for (before, after) in [
        ("f((a, b) => a - b)", "f((b, a) => a - b)"),
        ("const a = 1, b = 2; f(a, b)", "const a = 1, b = 2; f(b, a)"),
        ("const a = 1; f({ a })", "const b = 1; f({ b })"),
        ("const { a } = o; f(a)", "const { b } = o; f(b)"),
        ("var a = 1; { var a = 2 } f(a)", "let a = 1; { let a = 2 } f(a)"),
        ("f(a)", "f(b)"),
        ("f(function () { return this.a })", "f(() => this.a)"),
        ("f(function again() { g(function () { again() }) })", "f(() => { g(function () { again() }) })"),
        ("f(a + b + 'c')", "f(`${a}${b}c`)"),
        ("f(isNaN(a))", "f(Number.isNaN(a))"),
        ("if (a) { g() } else { f() }", "if (a) { g() } f()"),
        ("f(!!a)", "f(a)"),
        ("f(String.raw`a${'b'}`)", "f(String.raw`ab`)"),
        ("const a = 1, b = 2; eval('a')", "const b = 1, a = 2; eval('a')"),
    ] {
        assert_eq!(
            exports_that_differ(&in_up(before), &in_up(after), ComparisonRules::Current),
            [Export::Up],
            "{before}"
        );
    }
    for (before, after) in [
        (
            "REST const a = 1, b = 2; export const up = () => f(a, b)",
            "REST const b = 1, a = 2; export const up = () => f(a, b)",
        ),
        (
            "REST import * as h from './h'; export const up = () => h[k] --- export const a = 1",
            "REST import * as h from './h'; export const up = () => h[k] --- export const b = 1",
        ),
        (
            "REST function m() { return this.n } const o = { m, n: 1 }; export const up = () => o.m()",
            "REST function m() { return this.n } const o = { m, n: 2 }; export const up = () => o.m()",
        ),
        (
            "REST const o = { m() { return this.n }, n: 1 }; export const up = () => o.m()",
            "REST const o = { m() { return this.n }, n: 2 }; export const up = () => o.m()",
        ),
    ] {
        assert_eq!(exports_that_differ(before, after, ComparisonRules::Current), [Export::Up], "{before}");
    }
}

fn edited(case: &str, rules: ComparisonRules) -> Vec<Export> {
    exports_that_differ(&case.replace('#', "1"), &case.replace('#', "2"), rules)
}

#[test]
fn edits_that_the_first_release_missed_are_changes() {
    for case in [
        "REST const all = []; function add(list, x) { list.push(x) } const n = add(all, #); export const up = () => all",
        "REST import { put } from './h'; const o = {}, done = put(o, #); export const up = () => o --- export const put = (into, x) => { into.x = x }",
        "REST const all = new Map(), keep = (map) => map.set('k', #), done = keep(all); export const up = () => all",
        "REST const reply = db.runCommand({ delete: 'c', deletes: [{ q: { n: # }, limit: 0 }] }); export const up = () => 0",
        "REST const reply = db.runCommand({ drop: 'c#' }); export const up = () => 0",
        "REST const N = #; export const up = () => eval('N')",
        "REST function f() { return # } const CALL = 'f()'; export const up = () => eval(CALL)",
    ] {
        assert!(edited(case, ComparisonRules::Current).contains(&Export::Up), "{case}");
        assert_eq!(edited(case, ComparisonRules::First), [], "{case}");
    }
}

#[test]
fn an_edit_to_down_alone_is_only_that() {
    for case in [
        "const patch = { test() {}, up() { patch.test() }, down() { return # } }; export const { test, up, down } = patch",
        "const patch = { test: () => 0, up: () => 0, down: () => # }; exports.test = patch.test; exports.up = patch.up; exports.down = patch.down",
        "import { patch } from './h'; export const { test, up, down } = patch --- export const patch = { test() {}, up() {}, down() { return # } }",
        "import patch from './h'; export const { test, up, down } = patch --- export default { test() {}, up() {}, down() { return # } }",
        "const size = db.runCommand({ count: 'c#' }); export const test = () => 0, up = () => 0, down = () => size",
        "const copy = (list) => [...list].sort(), all = [], sorted = copy(all, #); export const test = () => 0, up = () => all, down = () => sorted",
        "export const test = () => 0, up = () => eval(x), down = () => #, description = '#'",
    ] {
        assert_eq!(edited(case, ComparisonRules::Current), [Export::Down], "{case}");
    }
}
