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
