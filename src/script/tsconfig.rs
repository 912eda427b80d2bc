//! What `tsconfig.json` and `package.json` say of a file that Node runs.

use std::path::Path;

use oxc_resolver::{ResolveOptions, Resolver};
use serde_json::{Value, json};

use super::syntax::{Decorators, Dialect};
use crate::text::json;

/// The options of `tsconfig.json` that affect how a TypeScript file runs.
pub struct Compiler {
    pub dialect: Dialect,
    /// Whether the option `module` is `commonjs`.
    pub emits_common_js: bool,
}

impl Compiler {
    /// Reads the options from the `tsconfig.json` that is nearest to `file`.
    pub fn of(file: &Path) -> Self {
        let mut configs = file.ancestors().skip(1).map(|folder| folder.join("tsconfig.json"));
        let options = configs.find(|config| config.is_file()).map(|config| options(&config));
        Self::with(options.as_ref().unwrap_or(&json!({ "target": "esnext" })))
    }

    fn with(options: &Value) -> Self {
        let word = |name: &str| options[name].as_str().map(str::to_lowercase).unwrap_or_default();
        let defines_fields = options["useDefineForClassFields"].as_bool().unwrap_or_else(|| {
            match word("target").strip_prefix("es") {
                Some(year) => year == "next" || year.parse().is_ok_and(|year: u32| year >= 2022),
                None => word("module").starts_with("node"),
            }
        });
        let decorators = match options["experimentalDecorators"] == true {
            true => Decorators::Experimental { metadata: options["emitDecoratorMetadata"] == true },
            false => Decorators::Standard,
        };
        let keeps_imports = options["verbatimModuleSyntax"] == true;
        Self {
            dialect: Dialect { decorators, assigns_fields: !defines_fields, keeps_imports },
            emits_common_js: word("module") == "commonjs",
        }
    }
}

/// The compiler options of `config`, including inherited ones. Those in its `ts-node` section take
/// precedence.
fn options(config: &Path) -> Value {
    // The config is also read on its own, since it may extend a package that production does not install.
    let own = json::read(config).unwrap_or_default();
    let mut options = match Resolver::new(ResolveOptions::default()).resolve_tsconfig(config) {
        Ok(whole) => {
            let all = &whole.compiler_options;
            json!({
                "target": all.target,
                "module": all.module,
                "useDefineForClassFields": all.use_define_for_class_fields,
                "experimentalDecorators": all.experimental_decorators,
                "emitDecoratorMetadata": all.emit_decorator_metadata,
                "verbatimModuleSyntax": all.verbatim_module_syntax,
            })
        }
        Err(_) => json!({}),
    };
    for stated in [&own["compilerOptions"], &own["ts-node"]["compilerOptions"]] {
        for (name, value) in stated.as_object().into_iter().flatten() {
            options[name] = value.clone();
        }
    }
    options
}

/// Whether the nearest `package.json` has `"type": "module"`.
pub fn is_in_module_package(file: &Path) -> bool {
    let mut packages = file.ancestors().skip(1).map(|folder| folder.join("package.json"));
    let nearest = packages.find(|package| package.is_file());
    nearest.and_then(|package| json::read(&package).ok()).is_some_and(|package| package["type"] == "module")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_are_defined_from_es2022_on() {
        for (options, assigns) in [
            (json!({}), true),
            (json!({ "target": "ES6" }), true),
            (json!({ "target": "ES2021", "module": "NodeNext" }), true),
            (json!({ "module": "NodeNext" }), false),
            (json!({ "target": "ES2022" }), false),
            (json!({ "target": "ESNext", "useDefineForClassFields": false }), true),
        ] {
            assert_eq!(Compiler::with(&options).dialect.assigns_fields, assigns, "{options}");
        }
    }
}
