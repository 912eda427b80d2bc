//! miri beside migrate-mongo and a bare mongosh. `docs/reference/benchmarks.md` has the method.
#![allow(dead_code, unused_imports, reason = "the rig serves the tests too")]

mod measure;
#[path = "../tests/it/rig/mod.rs"]
mod rig;

use std::{
    ffi::OsStr,
    process::Command,
    time::{Duration, Instant},
};

use measure::{from_env, median, seconds, with_peaks};
use rig::{project::repository, proxy::Proxy, *};

/// The same work for both tools.
struct Pair {
    miri: Project,
    other: Project,
    patches: i32,
}

impl Pair {
    /// Plain patches, half of them with statements, skip mongosh's rewriter. Those with `loops` need it.
    fn new(patches: i32, loops: bool) -> Self {
        let (miri, other) = (Project::new(), Project::new());
        for n in 0..patches {
            let (pending, set, unset) = (
                format!("{{ _id: {n}, done: null }}"),
                "{ $set: { done: true } }",
                "{ $unset: { done: 1 } }",
            );
            let (count, update) =
                (format!("countDocuments({pending})"), format!("updateOne({pending}, {set})"));
            let (test, up) = match (loops, n % 2) {
                (false, 0) => (format!("db.items.{count}"), format!("db.items.{update}")),
                (false, _) => (
                    format!("{{ const left = db.items.{count}; return left; }}"),
                    format!("{{ db.items.{update}; }}"),
                ),
                (true, _) => (
                    format!("['items'].reduce((sum, name) => sum + db[name].{count}, 0)"),
                    format!("{{ for (const name of ['items']) db[name].{update}; }}"),
                ),
            };
            let down = format!("updateOne({{ _id: {n} }}, {unset})");
            miri.write(&format!("g/{n:05}.js"), format!("export const test = () => {test};\nexport const up = () => {up};\nexport const down = () => db.items.{down};\n"));
            let items = "await db.collection('items')";
            other.write(&format!("{n:05}.js"), format!("module.exports = {{\n  async up(db) {{ {items}.updateOne({pending}, {set}); }},\n  async down(db) {{ {items}.{down}; }},\n}};\n"));
        }
        let config = json!({ "mongodb": { "url": other.uri() + "?w=majority&directConnection=true" }, "changelogCollectionName": "changelog", "lockTtl": 0 });
        other.write("../migrate-mongo-config.js", format!("module.exports = {config};"));
        Self { miri, other, patches }
    }

    /// miri runs migrate-mongo's own files, under Node.js and the same driver.
    fn driver_style(scripts: i32) -> Self {
        let pair = Self::new(scripts, false);
        std::fs::remove_dir_all(pair.miri.root.join("migrations/g")).unwrap();
        pair.miri.copy_in(&pair.other.root.join("migrations"));
        std::os::unix::fs::symlink(repository("node_modules"), pair.miri.root.join("node_modules")).unwrap();
        pair.miri.configure(json!({ "node": "node" }));
        pair
    }

    fn reset(&self, start: Start) {
        for project in [&self.miri, &self.other] {
            project.db.command(doc! { "dropDatabase": 1 });
            if start == Start::AllNew {
                project.db.insert("items", (0..self.patches).map(|n| doc! { "_id": n }));
            }
        }
    }

    fn prepare(&self, start: Start) {
        if !matches!(start, Start::Warm | Start::OneAdded) {
            let _ = std::fs::remove_dir_all(self.miri.beside("home/.cache"));
        }
        match start {
            Start::AllNew | Start::Empty => self.reset(start),
            Start::OneAdded => {
                let test = format!(
                    "['items'].reduce((sum, name) => sum + db[name].countDocuments({{ n: {} }}), 0)",
                    fastrand::u32(..)
                );
                self.miri.write(
                    "g/added.js",
                    format!("export const test = () => {test}, up = () => {{}}, down = () => {{}};"),
                );
            }
            Start::OneNew => {
                self.miri.db.delete("migrations", doc! { "name": format!("{:05}.js", self.patches - 1) });
                self.miri.db.update(
                    "items",
                    doc! { "_id": self.patches - 1 },
                    doc! { "$unset": { "done": 1 } },
                );
            }
            Start::Cold | Start::Warm => {}
        }
    }

    fn baseline(&self, name: &str) -> Command {
        let mut command = self.other.program(if name == "mongosh" {
            "mongosh".into()
        } else {
            repository("node_modules/.bin/migrate-mongo")
        });
        match name {
            "mongosh" => command.args([
                "--quiet",
                "--norc",
                "--eval",
                "db.items.countDocuments({ _id: 0 })",
                &self.other.uri(),
            ]),
            verb => command.arg(verb),
        };
        command
    }

    /// The medians of miri and of the baseline, taking turns.
    fn compare(&self, row: &Row, rounds: u64) -> (f64, f64) {
        let round = |_| {
            self.prepare(row.start);
            let times =
                (seconds(&mut self.miri.command(row.words)), seconds(&mut self.baseline(row.baseline)));
            assert_eq!(
                [&self.miri, &self.other].map(|project| project.db.count("items", doc! { "done": null })),
                [0, 0]
            );
            times
        };
        let (ours, theirs) = (0..rounds).map(round).unzip();
        (median(ours), median(theirs))
    }

    /// The time of one run of a miri binary.
    fn time_of(&self, binary: &OsStr, row: &Row) -> f64 {
        self.prepare(row.start);
        seconds(self.miri.program(binary).args(row.words.split(' ')))
    }

    /// The time and the peak memory of one run of miri.
    fn alone(&self, row: &Row) -> (f64, f64) {
        self.prepare(row.start);
        let started = Instant::now();
        let (_, [memory, _]) = with_peaks(&mut self.miri.command(row.words));
        (started.elapsed().as_secs_f64(), memory)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Start {
    Empty,
    AllNew,
    OneNew,
    Cold,
    Warm,
    OneAdded,
}

struct Row {
    work: &'static str,
    words: &'static str,
    start: Start,
    baseline: &'static str,
    target: f64,
}

const fn row(
    work: &'static str,
    words: &'static str,
    start: Start,
    baseline: &'static str,
    target: f64,
) -> Row {
    Row { work, words, start, baseline, target }
}

const ROWS: &[Row] = &[
    row("an empty database", "sync", Start::Empty, "up", 1.0),
    row("all new", "sync", Start::AllNew, "up", 1.8),
    row("nothing to do", "sync", Start::Cold, "up", 0.15),
    row("all Ok", "status --no-test", Start::Cold, "status", 0.15),
    row("one new patch", "sync", Start::OneNew, "mongosh", 1.15),
    row("all Ok, cold", "status", Start::Cold, "mongosh", 1.6),
    row("all Ok, warm", "status", Start::Warm, "mongosh", 1.2),
    row("all Ok, cold", "sync --degraded", Start::Cold, "mongosh", 1.6),
    row("all Ok, warm", "sync --degraded", Start::Warm, "mongosh", 1.3),
    row("one patch added", "status", Start::OneAdded, "mongosh", 1.4),
];

const DRIVER_STYLE: Row = row("all new", "sync", Start::AllNew, "up", 1.15);

/// The form of a patch matters only where mongosh runs.
fn rows_for(loops: bool) -> impl Iterator<Item = &'static Row> {
    ROWS.iter().filter(move |row| !loops || row.start == Start::AllNew || row.baseline == "mongosh")
}

/// Each binary has projects of its own, and they take turns at going first.
fn beside_an_earlier_release(earlier: &OsStr, rounds: u64) {
    let this = Project::new().command("").get_program().to_owned();
    let compare = |kind: &str, [ours, theirs]: &[Pair; 2], row: &Row| {
        let round = |number| match number % 2 {
            0 => (ours.time_of(&this, row), theirs.time_of(earlier, row)),
            _ => {
                let before = theirs.time_of(earlier, row);
                (ours.time_of(&this, row), before)
            }
        };
        let (now, before) = (0..rounds).map(round).unzip();
        let (now, before) = (median(now), median(before));
        println!(
            "| {kind} | `{}`, {} | {now:.3} s | {before:.3} s | {:.2}× |",
            row.words,
            row.work,
            now / before
        );
    };
    println!("| Patches | Work | This build | The earlier one | Ratio |\n|---|---|---|---|---|");
    for (kind, loops) in [("300 plain", false), ("300 with loops", true)] {
        let pairs = [(); 2].map(|()| Pair::new(300, loops));
        rows_for(loops).for_each(|row| compare(kind, &pairs, row));
    }
    for scripts in [5, 300] {
        compare(
            &format!("{scripts} driver-style"),
            &[(); 2].map(|()| Pair::driver_style(scripts)),
            &DRIVER_STYLE,
        );
    }
}

fn driver_style_scripts(rounds: u64) {
    println!(
        "\n| Driver-style scripts | miri | `migrate-mongo up` | Ratio | Target |\n|---|---|---|---|---|"
    );
    for scripts in [5, 300] {
        let (ours, theirs) = Pair::driver_style(scripts).compare(&DRIVER_STYLE, rounds);
        println!(
            "| {scripts} | {ours:.2} s | {theirs:.2} s | {:.2}× | {}× |",
            ours / theirs,
            DRIVER_STYLE.target
        );
    }
}

fn index_files_over_a_slow_link(rounds: u64) {
    let proxy = Proxy::delaying(Mongod::shared().port, Duration::from_millis(40));
    let projects = [1, 50].map(|files| {
        let pair = Pair::new(300, false);
        (0..files).for_each(|n| pair.miri.write(&format!("indexes/c{n}.json"), r#"[{ "a": 1 }]"#));
        ["baseline", "sync"].into_iter().for_each(|words| drop(pair.miri.ok(words)));
        pair.miri
    });
    let time = |project: &Project| {
        seconds(&mut project.command(&format!(
            "sync -d mongodb://127.0.0.1:{}/{}",
            proxy.port,
            project.db.name()
        )))
    };
    let (one, fifty) = (0..rounds).map(|_| (time(&projects[0]), time(&projects[1]))).unzip();
    let (one, fifty) = (median(one), median(fifty));
    println!(
        "\nNothing to do at a 40 ms round trip: {fifty:.3} s with 50 index files, {one:.3} s with one: {:.2}× (target 1.5×).",
        fifty / one
    );
}

fn main() {
    let rounds = from_env("ROUNDS", 5);
    if let Some(earlier) = std::env::var_os("EARLIER_MIRI") {
        return beside_an_earlier_release(&earlier, rounds);
    }
    for loops in [false, true] {
        let (small, large) = (Pair::new(300, loops), Pair::new(3000, loops));
        println!("\n{}:\n", if loops { "Patches with callbacks and loops" } else { "Plain patches" });
        println!(
            "| Work | miri | Baseline | Ratio | Target | At 3,000 | Memory at 3,000 |\n|---|---|---|---|---|---|---|"
        );
        for row in rows_for(loops) {
            let ((ours, theirs), (scaled, memory)) = (small.compare(row, rounds), large.alone(row));
            let baseline = if row.baseline == "mongosh" {
                "a bare query".into()
            } else {
                format!("`migrate-mongo {}`", row.baseline)
            };
            let (ratio, growth) = (ours / theirs, scaled / ours);
            println!(
                "| `{}`, {} | {ours:.3} s | {baseline}, {theirs:.2} s | {ratio:.2}× | {}× | {growth:.1}× | {memory:.0} MB |",
                row.words, row.work, row.target
            );
        }
    }
    driver_style_scripts(rounds);
    index_files_over_a_slow_link(rounds);
}
