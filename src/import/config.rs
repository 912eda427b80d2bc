//! migrate-mongo's config file, evaluated and put into miri's terms.

use std::path::{Path, PathBuf};

use serde_json::{Map, Value, json};

use crate::{
    config::{Uri, accept_uri_option},
    context::Context,
    error::{Error, Result},
    script::native,
    shell::Worker,
};

/// The driver has ignored these since its version 4.
const OBSOLETE_OPTIONS: &[&str] = &["useNewUrlParser", "useUnifiedTopology"];

pub struct Takeover {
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
        Self::translate(context, &evaluated["exports"], &evaluated["env"])
            .map_err(|error| error.within(path.display()))
    }

    fn translate(context: &Context, config: &Value, env: &Value) -> Result<Self> {
        let url = config["mongodb"]["url"].as_str().filter(|url| !url.is_empty()).ok_or_else(|| {
            Error::input("`mongodb.url` is not set")
                .with_hint("if it comes from a variable, set that or pass --env-file")
        })?;
        let as_given = Uri::parse(url)?;
        let uri = with_options(context, as_given.clone(), &config["mongodb"])?;
        let variable_for = |value: &str| {
            env.as_object()?.iter().find(|(_, held)| **held == value).map(|(name, _)| name.clone())
        };
        let written = match variable_for(url).filter(|_| uri.reveal() == as_given.reveal()) {
            Some(variable) if uri.secrets().is_empty() => format!("${{{variable}:-{}}}", uri.reveal()),
            Some(variable) => format!("${{{variable}}}"),
            None => uri.with_variables(variable_for),
        };

        let text = |key: &str| config[key].as_str().filter(|text| !text.is_empty());
        let folder = Path::new(text("migrationsDir").unwrap_or("migrations"));
        let here = std::env::current_dir().unwrap_or_default();
        let mut file = Map::new();
        file.insert("db".into(), written.into());
        file.insert("migrations".into(), json!(folder.strip_prefix(here).unwrap_or(folder)));
        file.insert("migrationFileExtension".into(), text("migrationFileExtension").unwrap_or(".js").into());
        file.extend(
            text("changelogCollectionName")
                .filter(|name| *name != "changelog")
                .map(|name| ("changelogCollection".into(), name.into())),
        );
        file.extend((config["useFileHash"] == true).then(|| ("useFileHash".into(), true.into())));

        let plain = |value: &Value| value.as_str().map_or_else(|| value.to_string(), String::from);
        let keys = ["migrations", "migrationFileExtension", "changelogCollection", "useFileHash"];
        let others = keys.into_iter().filter_map(|key| Some((key, plain(file.get(key)?))));
        Ok(Self { settings: std::iter::once(("db", uri.reveal())).chain(others).collect(), file })
    }
}

/// Folds `databaseName` and the driver options into the URI.
fn with_options(context: &Context, mut uri: Uri, mongodb: &Value) -> Result<Uri> {
    for (name, value) in mongodb["options"].as_object().into_iter().flatten() {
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
    if let Some(database) =
        mongodb["databaseName"].as_str().filter(|name| !name.is_empty() && Some(*name) != uri.path.as_deref())
    {
        // The login went to the URL's own database, and must go on doing so.
        let is_external =
            uri.option("authMechanism").is_some_and(|mechanism| !mechanism.starts_with("SCRAM"));
        if uri.user.is_some() && !is_external && !uri.srv {
            uri.set_default("authSource", uri.path.clone().unwrap_or("admin".into()));
        }
        uri.path = Some(database.into());
    }
    Uri::parse(&uri.reveal())
}
