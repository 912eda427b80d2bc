//! How the model files are found and loaded.

use std::net::TcpListener;

use super::*;

fn with_models(pattern: &str) -> Project {
    let p = Project::new();
    install_mongoose(&p);
    p.configure(json!({ "models": pattern }));
    p
}

#[test]
fn loading_opens_no_socket_whatever_the_files_do() {
    let (p, listener) = (with_models("models/*.mjs"), TcpListener::bind("127.0.0.1:0").unwrap());
    let address = listener.local_addr().unwrap();
    p.write(
        "../models/user.mjs",
        format!(
            "import mongoose from 'mongoose'; import net from 'node:net';
            await mongoose.connect('mongodb://{address}/shop');
            net.connect({}, '127.0.0.1').on('error', () => {{}});
            fetch('http://{address}').catch(() => {{}});
            const other = mongoose.createConnection('mongodb://{address}/shop');
            other.model('User', new mongoose.Schema({{ email: {{ type: String, unique: true }} }}));",
            address.port()
        ),
    );
    p.ok("models pull");
    assert!(p.read("indexes/users.json").contains("email"));
    listener.set_nonblocking(true).unwrap();
    assert!(listener.accept().is_err());
}

#[test]
fn a_file_that_throws_is_named_with_its_line() {
    let p = with_models("src/**/*.ts");
    p.run("models status").exits(2).has("src/**/*.ts");
    p.write("../src/user.ts", "import mongoose from 'mongoose';\ninterface A {}\n\nthrow new Error('no secret ' + typeof mongoose);\n");
    p.run("models status").exits(2).has("no secret").has("user.ts:4");
}

#[test]
fn nest_classes_load_from_typescript_with_aliases() {
    let p = with_models("src/**/*.schema.ts");
    ["@nestjs/mongoose", "reflect-metadata"].iter().for_each(|name| install(&p, name, name));
    let options = json!({
        "module": "commonjs", "experimentalDecorators": true, "emitDecoratorMetadata": true,
        "baseUrl": ".", "paths": { "@shared/*": ["src/shared/*"] },
    });
    p.write("../tsconfig.json", json!({ "compilerOptions": options }).to_string());
    p.write("../src/shared/mood.ts", "export enum Mood { Calm = 'calm', Wild = 'wild' }");
    p.write(
        "../src/cats/cat.schema.ts",
        "import { Prop, Schema, SchemaFactory } from '@nestjs/mongoose';
        import { HydratedDocument } from 'mongoose';
        import { Mood } from '@shared/mood';
        @Schema()
        export class Toy { @Prop({ default: 'red' }) colour: string; }
        @Schema()
        export class Cat {
          @Prop({ unique: true }) name: string;
          @Prop() age: number;
          @Prop({ type: String, enum: Mood, default: Mood.Calm }) mood: Mood;
          @Prop({ type: [SchemaFactory.createForClass(Toy)] }) toys: Toy[];
        }
        export type CatDocument = HydratedDocument<Cat>;
        export const CatSchema = SchemaFactory.createForClass(Cat);",
    );
    p.db.insert("cats", [doc! { "name": "Tom", "age": "3", "toys": [{}] }]);
    p.ok("models pull");
    p.ok("models draft");
    p.ok("sync");
    assert_eq!(p.db.count("cats", doc! { "age": 3, "mood": "calm", "toys.colour": "red" }), 1);
    assert!(p.db.index_names("cats").contains(&"name_1".into()));
}

#[test]
fn setup_finds_the_models_of_a_project_with_mongoose() {
    let p = Project::new();
    p.remove("../.mirirc");
    p.write("../package.json", json!({ "dependencies": { "mongoose": "8" } }).to_string());
    p.write("../src/models/user.ts", "");
    p.ok("setup");
    assert!(p.read("../.mirirc").contains("src/models/**/*.{js,ts}"));
}

fn define(p: &Project, schemas: &[&str]) {
    let each = schemas
        .iter()
        .enumerate()
        .map(|(n, fields)| format!("m.model('M{n}', new m.Schema({fields}), 'users');"));
    p.write("../models/all.js", format!("const m = require('mongoose'); {}", String::from_iter(each)));
}

#[test]
fn a_name_that_returns_to_the_model_is_spared_or_reported() {
    let p = with_models("models/*.js");
    define(&p, &["{ b: String }"]);
    p.db.insert("users", [doc! { "_id": 1, "a": "x", "note": "old" }]);
    p.run("models draft --rename users.a=b --remove users.a").exits(2).has("both --rename and --remove");
    p.run("models draft --remove users.b").exits(2).has("still in the model");
    p.ok("models draft --rename users.a=b --remove users.note");
    p.ok("sync");

    define(&p, &["{ b: String, a: String, note: String }"]);
    p.db.insert("users", [doc! { "_id": 2, "note": "new" }]);
    p.ok("sync --degraded");
    assert_eq!(p.db.all("users"), [doc! { "_id": 1, "b": "x" }, doc! { "_id": 2, "note": "new" }]);
    let differences = p.run("models status --offline --check --json").exits(3).json()["differences"].clone();
    assert_eq!(
        Vec::from_iter(differences.as_array().unwrap().iter().map(|row| [&row["path"], &row["kind"]])),
        [["a", "takenByPatch"]]
    );
}

#[test]
fn a_rename_is_not_drafted_behind_a_pending_default() {
    let p = with_models("models/*.js");
    define(&p, &["{ nickname: { type: String, default: 'anon' } }"]);
    p.db.insert("users", [doc! { "_id": 1, "nick": "Ann" }]);
    p.ok("models draft");
    p.run("models draft --rename users.nick=nickname").exits(2).has("would write users.nickname before");
}

#[test]
fn a_draft_spares_what_two_models_disagree_on_and_an_array_in_the_place_of_a_group() {
    let p = with_models("models/*.js");
    let home = "home: { city: { type: String, default: 'x' } }";
    define(&p, &[&format!("{{ p: Number, {home} }}"), &format!("{{ p: String, {home} }}")]);
    p.db.insert("users", [doc! { "_id": 1, "p": "1", "home": [{}] }, doc! { "_id": 2 }]);
    p.ok("models draft");
    p.ok("sync");
    assert_eq!(
        p.db.all("users"),
        [doc! { "_id": 1, "p": "1", "home": [{}] }, doc! { "_id": 2, "home": { "city": "x" } }]
    );
}
