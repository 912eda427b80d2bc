//! migrate-mongo's config file, evaluated and put into miri's terms.

use std::path::{Path, PathBuf};

use serde_json::{Map, Value};

use super::evaluation::{Evaluation, Field, listed, placeholder};
use crate::{
    config::{
        FILE_NAME, SettingsBuilder, Uri, Variables, expand,
        uri::{SECRET_OPTIONS, encode},
    },
    context::Context,
    error::{Error, Result},
    script::imports::path_from,
};

const URL: Field<'_> = Field { pointer: "/exports/mongodb/url", default: None };
const DATABASE: Field<'_> = Field { pointer: "/exports/mongodb/databaseName", default: None };
const ENV_FILE: Field<'_> = Field { pointer: "/envFiles/0", default: None };
const OPTIONS: &str = "/exports/mongodb/options";
/// Each setting's key in miri, its JSON pointer in migrate-mongo's config, and its default there.
const NAMES: [(&str, &str, &str); 3] = [
    ("migrations", "/exports/migrationsDir", "migrations"),
    ("migrationFileExtension", "/exports/migrationFileExtension", ".js"),
    ("changelogCollection", "/exports/changelogCollectionName", "changelog"),
];

/// The options that the Node.js driver has ignored since its version 4.
const OBSOLETE_OPTIONS: &[&str] = &["useNewUrlParser", "useUnifiedTopology"];

/// The settings that miri derives from a migrate-mongo config.
#[derive(Default)]
pub struct ImportedSettings {
    /// The variables that the config reads and the new `.mirirc` would not.
    pub lost_variables: Vec<String>,
    /// The keys of `.mirirc`, with the real URI.
    pub settings: Vec<(&'static str, String)>,
    /// The same keys as they are written to `.mirirc`, with variables instead of passwords.
    pub file: Map<String, Value>,
}

impl ImportedSettings {
    /// `builder` has the command's flags, and `file` is where `.mirirc` would be written.
    pub async fn evaluate(
        context: &Context,
        builder: &SettingsBuilder,
        file: &Path,
        named: Option<&Path>,
    ) -> Result<Self> {
        let endings = ["js", "cjs", "mjs", "ts", "cts", "mts"];
        let usual = endings.map(|ending| PathBuf::from(format!("migrate-mongo-config.{ending}")));
        let path =
            named.or(usual.iter().find(|path| path.exists()).map(PathBuf::as_path)).ok_or_else(|| {
                Error::input("there is no migrate-mongo-config.js in this folder")
                    .with_hint("name the config with --file")
            })?;
        let config = Evaluation::start(context, path).await?;
        let folder = file.parent().unwrap_or(Path::new(""));
        let [variables, assumed] = Default::default();
        let translator =
            Translator { context, builder, folder, config, variables, assumed, done: Self::default() };
        let takeover = translator.translate().await;
        context.stop.check()?;
        takeover.map_err(|error| error.within(path.display()))
    }

    /// The variables that may stand for passwords which the config spells out.
    pub fn placeholders() -> impl Iterator<Item = String> {
        ["password"].iter().chain(SECRET_OPTIONS).map(|name| placeholder(name))
    }

    fn add(&mut self, key: &'static str, value: impl ToString, written: impl Into<Value>) {
        self.settings.push((key, value.to_string()));
        self.file.insert(key.into(), written.into());
    }
}

struct Translator<'a> {
    context: &'a Context,
    builder: &'a SettingsBuilder,
    /// The folder of `.mirirc`.
    folder: &'a Path,
    config: Evaluation,
    /// The environment variables, as miri will see them when it loads the new `.mirirc`.
    variables: Variables,
    /// The variables that stand for the config's own passwords.
    assumed: Variables,
    done: ImportedSettings,
}

impl Translator<'_> {
    async fn translate(mut self) -> Result<ImportedSettings> {
        let real = self.config.real.clone();
        let url = URL.value_in(&real).ok_or_else(|| {
            Error::input("`mongodb.url` is not set")
                .with_hint("if it comes from a variable, set that or pass --env-file")
        })?;
        let as_given = Uri::parse(&url)?;
        let uri = with_options(self.context, as_given.clone(), &real["exports"]["mongodb"]["options"])?;
        // `db` is added now so that it comes first in the file. `connection` fills in its written value.
        self.done.add("db", uri.reveal(), "");
        self.env_file().await?;
        self.connection(&url, &as_given, &uri).await;
        self.database(&uri).await;
        for (key, pointer, default) in NAMES {
            let field = Field { pointer, default: Some(default) };
            let value = field.value_in(&real).unwrap_or_default();
            match self.written(field).await.unwrap_or_default() {
                written if key == "migrations" => self.done.add(key, value, self.seen_from_file(written)),
                written if written == "changelog" => {}
                written => self.done.add(key, value, written),
            }
        }
        if real["exports"]["useFileHash"] == true {
            self.done.add("useFileHash", true, true);
        }
        if self.config.has_node {
            self.done.add("node", "node", "node");
        }
        self.require_same_database(uri)?;

        let written = Value::from(self.done.file.clone()).to_string();
        let is_kept = |name: &String| {
            ["{NAME}", "{NAME:", ":NAME}", ":NAME:"]
                .iter()
                .any(|form| written.contains(&form.replace("NAME", name)))
        };
        let read = self.config.variables().into_iter().map(|(name, _)| name);
        Ok(ImportedSettings { lost_variables: read.filter(|name| !is_kept(name)).collect(), ..self.done })
    }

    fn seen_from_file(&self, path: String) -> String {
        let real = |folder: &Path| std::path::absolute(Path::new(".").join(folder)).unwrap_or_default();
        path_from(&real(self.folder), &real(Path::new(""))).join(path).to_string_lossy().into()
    }

    async fn env_file(&mut self) -> Result<()> {
        let real = self.config.real.clone();
        let mut files: Vec<&str> = listed(&real["envFiles"]).collect();
        files.extend((files.is_empty() && self.config.source.contains("dotenv")).then_some(".env"));
        // As in dotenv, the first file wins.
        let present: Vec<&str> = files.iter().copied().filter(|file| Path::new(file).exists()).collect();
        if let [first, _, ..] = present[..] {
            let all = present.join(" and ");
            self.context.warn(format!("the config loads {all}, and `envFile` takes {first} alone"));
        }
        self.variables = self.context.settings.variables.clone();
        if let Some(file) = present.first().or(files.first()) {
            let found = if Some(file) == files.first() { self.written(ENV_FILE).await } else { None };
            self.done.add("envFile", file, self.seen_from_file(found.unwrap_or((*file).into())));
            if real["expands"] == true {
                self.done.add("expandEnvFile", true, true);
            }
        }
        let mut keys = self.done.file.clone();
        keys.shift_remove("db");
        self.variables = self.builder.once_written(keys, Variables::new()).load()?.variables;
        Ok(())
    }

    /// The text to write for a field. It is the first of these that expands to the field's real value: its
    /// template, the variable that holds the value, that variable with the value as its default, or the value
    /// itself.
    async fn written(&mut self, field: Field<'_>) -> Option<String> {
        let found = self.config.template(field).await;
        let Some(value) = field.value_in(&self.config.real) else {
            // The variable is unset here, and may be set elsewhere.
            return found.and_then(|found| {
                Some(format!("{}:-}}", whole_variable(&found).map(|_| &found[..found.len() - 1])?))
            });
        };
        let literal = field.literal(&value, |secret| !secret.is_empty());
        let holds_it = |(_, held): &(String, Option<String>)| held.as_ref() == Some(&value);
        let holder = self.config.variables().into_iter().find(holds_it).map(|(name, _)| name);
        let of_holder =
            holder.iter().flat_map(|name| [format!("${{{name}}}"), format!("${{{name}:-{literal}}}")]);
        let is_right = |written: &String| {
            let variables = self.variables.clone().into_iter().chain(self.assumed.clone()).collect();
            expand(written, &variables, self.folder).is_ok_and(|expanded| expanded == value)
        };
        let mut candidates = found.into_iter().filter(|found| *found != literal).chain(of_holder);
        Some(candidates.find(is_right).unwrap_or_else(|| literal.clone()))
    }

    async fn connection(&mut self, url: &str, as_given: &Uri, uri: &Uri) {
        let secrets =
            SECRET_OPTIONS.iter().filter_map(|name| Some((placeholder(name), encode(uri.option(name)?))));
        self.assumed = secrets.collect();
        let spelt = url.rsplit_once('@').and_then(|(login, _)| login.split_once("://")?.1.split_once(':'));
        self.assumed.extend(spelt.map(|(_, password)| (placeholder("password"), password.into())));
        let mut db = self.written(URL).await.unwrap_or_default();

        let added: Vec<_> = uri.options.iter().filter(|option| !as_given.options.contains(option)).collect();
        let mut options = vec![];
        for (name, value) in added {
            let field = Field { pointer: &format!("{OPTIONS}/{name}"), default: None };
            let written = self.written(field).await.filter(|written| written.contains("${"));
            options.push(format!("{name}={}", written.unwrap_or_else(|| encode(value))));
        }
        // The variable is what makes each environment reach its own database, so it stays as it is.
        match (options.join("&"), whole_variable(&db)) {
            (options, _) if options.is_empty() => {}
            (options, Some(_)) => drop(self.done.file.insert("uriOptions".into(), options.into())),
            (options, None) => db += &format!("{}{options}", if db.contains('?') { '&' } else { '?' }),
        }
        self.done.file["db"] = db.into();

        let auth = self.config.real["exports"]["mongodb"]["options"]["auth"].clone();
        self.assumed
            .extend(auth["password"].as_str().map(|password| (placeholder("password"), password.into())));
        let user = if auth["user"].is_string() { "user" } else { "username" };
        for (key, theirs) in [("username", user), ("password", "password")] {
            let field = Field { pointer: &format!("{OPTIONS}/auth/{theirs}"), default: None };
            if let Some(written) = self.written(field).await {
                self.done.file.insert(key.into(), written.into());
            }
        }
    }

    async fn database(&mut self, uri: &Uri) {
        let Some(written) = self.written(DATABASE).await else { return };
        let value = DATABASE.value_in(&self.config.real);
        // A name that the config cuts out of its URL follows the URL.
        if !written.contains("${") && self.config.has_varied(DATABASE) {
            if value == uri.path {
                return;
            }
            self.context.warn(format!(
                "the config computes `databaseName`, but {FILE_NAME} gets the name that it has here"
            ));
        }
        self.done.settings.extend(value.map(|value| ("databaseName", value)));
        self.done.file.insert("databaseName".into(), written.into());
        self.done.add("clientUsesUriDatabase", true, true);
    }

    /// Loads the new settings as the next command will, and fails unless they reach the same database as the
    /// same user.
    fn require_same_database(&self, theirs: Uri) -> Result<()> {
        let database = DATABASE.value_in(&self.config.real).unwrap_or(theirs.database().into());
        let loaded = self.builder.once_written(self.done.file.clone(), self.assumed.clone()).load();
        let problem = match loaded.map(|settings| settings.uri) {
            Err(error) => format!("cannot be used: {}", error.message()),
            Ok(ours) if ours.hosts != theirs.hosts || ours.database() != database => {
                format!("would reach {}, and not `{database}` at {}", ours.masked(), theirs.addresses())
            }
            Ok(ours) if (&ours.user, &ours.password) != (&theirs.user, &theirs.password) => {
                "would log in otherwise".into()
            }
            Ok(_) => return Ok(()),
        };
        // If the user already has a config file, nothing is written, so the mismatch does not matter.
        match self.context.settings.config_file {
            Some(_) => Ok(()),
            None => Err(Error::input(format!("the {FILE_NAME} that miri makes of it {problem}")).with_hint(
                format!("write {FILE_NAME} with the key `db` yourself, then run the import again"),
            )),
        }
    }
}

/// `NAME`, if the template is `${NAME}` or `${NAME:-…}` and no more.
fn whole_variable(template: &str) -> Option<&str> {
    let inner = template.strip_prefix("${")?.strip_suffix('}')?;
    let name = inner.split_once(":-").map_or(inner, |(name, _)| name);
    let closes_early =
        |(end, _): (usize, &str)| inner[..end].matches("${").count() == inner[..end].matches('}').count();
    (!name.contains(':') && !inner.match_indices('}').any(closes_early)).then_some(name)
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
        let (name, value) = match name.as_str() {
            "readConcern" => ("readConcernLevel", value.get("level").unwrap_or(value)),
            name => (name, value),
        };
        if name == "auth" {
            uri.user = text(&value["username"]).or(text(&value["user"])).or(uri.user);
            uri.password = text(&value["password"]).or(uri.password);
        } else if !OBSOLETE_OPTIONS.contains(&name) && !value.is_null() {
            let scalar = text(value).or((value.is_number() || value.is_boolean()).then(|| value.to_string()));
            match scalar.and_then(|scalar| crate::config::accept_uri_option(name, scalar).ok().flatten()) {
                Some((name, value)) => uri.set(name, value),
                None => context
                    .warn(format!("the driver option `{name}` has no place in a URI, and was left out")),
            }
        }
    }
    Uri::parse(&uri.reveal())
}
