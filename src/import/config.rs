//! migrate-mongo's config file, evaluated and put into miri's terms.

use std::path::{Path, PathBuf};

use serde_json::{Map, Value};

use crate::{
    config::{Uri, accept_uri_option},
    context::Context,
    error::{Error, Result},
    script::emit::native,
    shell::Worker,
    text,
};

/// The driver has ignored these since its version 4.
const OBSOLETE_OPTIONS: &[&str] = &["useNewUrlParser", "useUnifiedTopology"];

#[derive(Default)]
pub struct Takeover {
    /// What the config reads and `.mirirc` would not.
    pub lost_variables: Vec<String>,
    /// The keys of `.mirirc`, with the real URI.
    pub settings: Vec<(&'static str, String)>,
    /// The same for writing down, with variables in the place of passwords.
    pub file: Map<String, Value>,
}

impl Takeover {
    pub async fn evaluate(context: &Context, named: Option<&Path>) -> Result<Self> {
        let usual =
            ["js", "cjs", "mjs", "ts"].map(|ending| PathBuf::from(format!("migrate-mongo-config.{ending}")));
        let path =
            named.or(usual.iter().find(|path| path.exists()).map(PathBuf::as_path)).ok_or_else(|| {
                Error::input("there is no migrate-mongo-config.js in this folder")
                    .with_hint("name the config with --file")
            })?;
        let module = native::for_file(path)?;
        let evaluated =
            Worker::spawn(context)?.evaluate(module).await.map_err(|error| match error.kind() {
                crate::ErrorKind::Script => {
                    Error::input(format!("cannot evaluate {}: {}", path.display(), error.message()))
                        .with_hint("install the packages that it loads, and set the variables that it reads")
                }
                _ => error,
            })?;
        let listed = |field: &str| -> Vec<&str> {
            evaluated[field].as_array().into_iter().flatten().filter_map(Value::as_str).collect()
        };
        // Node and packages read variables of their own, which the project's files do not name.
        let mut source = text::read(path)?;
        source.extend(listed("readers").into_iter().filter_map(|file| text::read(Path::new(file)).ok()));
        let (config, mut variables) =
            (&evaluated["exports"], evaluated["variables"].as_object().cloned().unwrap_or_default());
        variables.retain(|name, value| source.contains(name.as_str()) || *value == config["mongodb"]["url"]);
        let mut takeover =
            Self::translate(context, config, &variables).map_err(|error| error.within(path.display()))?;
        // As in dotenv, the first file wins.
        let mut env_files = listed("envFiles");
        env_files.extend((env_files.is_empty() && source.contains("dotenv")).then_some(".env"));
        let present: Vec<&str> = env_files.iter().copied().filter(|file| Path::new(file).exists()).collect();
        if let Some(file) = present.first().or(env_files.first()) {
            takeover.add("envFile", (*file).into(), (*file).into());
        }
        if let [first, _, ..] = present[..] {
            context.warn(format!(
                "the config loads {}, and `envFile` takes {first} alone",
                present.join(" and ")
            ));
        }
        let written = Value::from(takeover.file.clone()).to_string();
        takeover.lost_variables =
            variables.keys().filter(|name| !written.contains(&format!("${{{name}}}"))).cloned().collect();
        Ok(takeover)
    }

    fn add(&mut self, key: &'static str, value: String, written: Value) {
        self.settings.push((key, value));
        self.file.insert(key.into(), written);
    }

    fn translate(context: &Context, config: &Value, variables: &Map<String, Value>) -> Result<Self> {
        let text = |value: &Value| value.as_str().filter(|text| !text.is_empty()).map(String::from);
        let url = text(&config["mongodb"]["url"]).ok_or_else(|| {
            Error::input("`mongodb.url` is not set")
                .with_hint("if it comes from a variable, set that or pass --env-file")
        })?;
        let variable_for =
            |value: &str| variables.iter().find(|(_, held)| **held == value).map(|(name, _)| name.clone());
        let reference = |value: &str| variable_for(value).map(|name| format!("${{{name}}}"));
        let as_given = Uri::parse(&url)?;
        let uri = with_options(context, as_given.clone(), &config["mongodb"]["options"])?;
        // The variable is what makes each environment reach its own database, so it stays.
        if let Some(name) = variable_for(&url).filter(|_| uri.reveal() != as_given.reveal()) {
            context.warn(format!(
                "miri takes driver options from the URI alone; add them to {name}, as in {}",
                uri.masked()
            ));
        }
        let mut takeover = Self::default();
        takeover.add(
            "db",
            uri.reveal(),
            reference(&url).unwrap_or_else(|| uri.with_variables(variable_for)).into(),
        );

        let folder = PathBuf::from(text(&config["migrationsDir"]).unwrap_or("migrations".into()));
        let folder = folder.strip_prefix(std::env::current_dir().unwrap_or_default()).unwrap_or(&folder);
        for (key, value) in [
            ("databaseName", text(&config["mongodb"]["databaseName"])),
            ("migrations", Some(folder.to_string_lossy().into())),
            ("migrationFileExtension", text(&config["migrationFileExtension"]).or(Some(".js".into()))),
            (
                "changelogCollection",
                text(&config["changelogCollectionName"]).filter(|name| name != "changelog"),
            ),
        ] {
            value.into_iter().for_each(|value| {
                takeover.add(key, value.clone(), reference(&value).unwrap_or(value).into())
            });
        }
        if config["useFileHash"] == true {
            takeover.add("useFileHash", "true".into(), true.into());
        }
        Ok(takeover)
    }
}

/// Folds the driver options into the URI.
fn with_options(context: &Context, mut uri: Uri, options: &Value) -> Result<Uri> {
    let concern = options["writeConcern"].as_object();
    let others = options
        .as_object()
        .into_iter()
        .flatten()
        .filter(|(name, _)| *name != "writeConcern" || concern.is_none());
    for (name, value) in others.chain(concern.into_iter().flatten()) {
        let text = |value: &Value| value.as_str().map(String::from);
        if name == "auth" {
            uri.user = text(&value["username"]).or(text(&value["user"])).or(uri.user);
            uri.password = text(&value["password"]).or(uri.password);
        } else if !OBSOLETE_OPTIONS.contains(&name.as_str()) && !value.is_null() {
            let scalar = text(value).or((value.is_number() || value.is_boolean()).then(|| value.to_string()));
            match scalar.and_then(|scalar| accept_uri_option(name, scalar).ok().flatten()) {
                Some((name, value)) => uri.set(name, value),
                None => context
                    .warn(format!("the driver option `{name}` has no place in a URI, and was left out")),
            }
        }
    }
    Uri::parse(&uri.reveal())
}
