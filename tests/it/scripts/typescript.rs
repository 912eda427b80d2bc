//! TypeScript projects, under migrate-mongo with ts-node and under miri.

use super::foreign;
use crate::rig::{project::repository, *};

const PACKAGES: [&str; 7] =
    ["mongodb", "dotenv", "ts-node", "typescript", "tsconfig-paths", "reflect-metadata", "@types"];

/// A project of `typescript_projects.txt`.
struct Sample {
    name: &'static str,
    files: Vec<(&'static str, &'static str)>,
}

fn samples() -> Vec<Sample> {
    let projects = include_str!("typescript_projects.txt").split("\n=== ").skip(1);
    let sample = |text: &'static str| {
        let mut parts = text.split("\n--- ");
        Sample {
            name: parts.next().unwrap(),
            files: parts.map(|file| file.split_once('\n').unwrap()).collect(),
        }
    };
    projects.map(sample).collect()
}

impl Sample {
    fn project(&self, packages: &[&str]) -> Project {
        let p = foreign(packages);
        p.write("../package.json", "{}");
        p.write(
            "../tsconfig.json",
            r#"{ "compilerOptions": { "target": "es2020", "module": "commonjs", "esModuleInterop": true } }"#,
        );
        p.write("../migrate-mongo-config.ts", "export default CONFIG;");
        self.files.iter().for_each(|(path, text)| p.write(&format!("../{path}"), text));
        let config = json!({
            "mongodb": { "url": p.uri() }, "changelogCollectionName": "changelog", "migrationFileExtension": ".ts", "lockTtl": 0,
        });
        p.edit("../migrate-mongo-config.ts", "CONFIG", &config.to_string());
        p
    }

    fn under_ts_node(&self) -> Vec<Document> {
        let p = self.project(&PACKAGES);
        let mut node = p.program("node");
        node.args(["-r", "ts-node/register", "-r", "tsconfig-paths/register"]);
        if self.name.contains("ES module") {
            node.args(["--loader", "ts-node/esm"]);
        }
        // Only the type checker knows what an imported enum is.
        let speed =
            if self.name.contains("metadata") { "TS_NODE_LOG_ERROR" } else { "TS_NODE_TRANSPILE_ONLY" };
        node.env(speed, "true").arg(repository("node_modules/migrate-mongo/bin/migrate-mongo.js"));
        Ran::of(node.args(["up", "-f", "migrate-mongo-config.ts"])).ok();
        p.db.all("a")
    }

    fn under_miri(&self, packages: &[&str]) -> Vec<Document> {
        let p = self.project(packages);
        p.ok("import migrate-mongo").lacks("warning");
        p.ok("check");
        p.ok("sync");
        p.db.all("a")
    }
}

#[test]
fn what_runs_under_ts_node_gives_the_same_data() {
    let samples = samples();
    assert!(samples.len() >= 12);
    for sample in samples {
        let theirs = sample.under_ts_node();
        assert!(!theirs.is_empty(), "{}", sample.name);
        assert_eq!(sample.under_miri(&PACKAGES), theirs, "{}", sample.name);
        if sample.name.contains("mongosh too") {
            assert_eq!(sample.under_miri(&PACKAGES[1..]), theirs, "{} in mongosh", sample.name);
        }
    }
}

#[test]
fn both_kinds_of_module_share_one_instance_of_a_model() {
    let p = Project::new();
    let note = "db.collection('log').insertOne({ did: String(next()) })";
    p.write("../src/count.ts", "let n: number = 0; export const next = () => ++n;");
    p.write("../src/index.ts", "export * from './count';");
    p.write("../src/mixed.ts", "import { next } from './index'; module.exports = { next };");
    p.write(
        "../node_modules/late/package.json",
        r#"{ "type": "module", "exports": { "import": "./a.js" } }"#,
    );
    p.write("../node_modules/late/a.js", "export default await 1;");
    for (name, top) in [
        ("1.ts", "import { next } from '../src';"),
        ("2.mjs", "import { next } from '../src/index.ts';"),
        ("3.ts", "import { next } from '../src/mixed'; await 0;"),
        ("4.ts", "import 'late'; import { next } from '../src';"),
        ("5.ts", "import { next } from '../src'; const late = () => import('late');"),
    ] {
        let wait = if name == "5.ts" { "(await late()).default && " } else { "" };
        p.write(name, format!("{top} export const up = async (db) => {wait}{note};"));
    }
    p.write("6.js", format!("import {{ next }} from '../src'; exports.up = (db) => {note};"));
    p.write("7.ts", "import type { Db } from 'mongodb';\nexport = {\n  async up(db: Db) {\n    throw new Error('mine');\n  },\n};");
    p.run("sync").exits(1).has("Error: mine").has("at migrations/7.ts:4:11");
    assert_eq!(p.log(), "1, 2, 3, 4, 5, 6");
}

#[test]
fn a_patch_with_decorators_is_refused_before_it_runs() {
    let p = Project::new();
    p.write("g/a.ts", format!("@Reflect.has class A {{}}\n{}", marker("a")));
    p.run("check").exits(2).has("a.ts:1:1").has("mongosh cannot run decorators");
}
