//! Definition files: reading their options, and writing them for `pull`.

use std::{
    fs,
    io::Write,
    path::{Path, PathBuf},
};

use mongodb::bson::{Bson, Document};
use serde::Serialize;
use serde_json::{Map, Value};

use crate::{
    error::{Error, Result},
    model::values::{number, plain_numbers},
    text::{self, closest, json, nfc},
};

/// The type of value that a known option takes.
#[derive(Clone, Copy)]
pub enum Takes {
    Flag,
    Number,
    Text,
    Object,
    List,
    OneOf(&'static [&'static str]),
    Collation,
    Anything,
}

const COLLATION: &[(&str, Takes)] = &[
    ("locale", Takes::Text),
    ("strength", Takes::Number),
    ("caseLevel", Takes::Flag),
    ("caseFirst", Takes::Text),
    ("numericOrdering", Takes::Flag),
    ("alternate", Takes::Text),
    ("maxVariable", Takes::Text),
    ("normalization", Takes::Flag),
    ("backwards", Takes::Flag),
    ("version", Takes::Text),
];

/// Reads and checks the options of a definition. An unknown option that does not look like a typo is passed
/// on, since newer servers have more options.
pub fn read_options(written: &Map<String, Value>, known: &[(&str, Takes)]) -> Result<Document> {
    let mut options = Document::new();
    for (name, value) in written.iter().filter(|(name, _)| !["//", "$schema"].contains(&name.as_str())) {
        let takes = match known.iter().find(|(known, _)| known == name) {
            Some((_, takes)) => *takes,
            None => match closest(name, known.iter().map(|(known, _)| *known)) {
                Some(meant) => {
                    return Err(Error::input(format!("unknown option `{name}`"))
                        .with_hint(format!("did you mean `{meant}`?")));
                }
                None => Takes::Anything,
            },
        };
        options.insert(name, read_value(name, value, takes)?);
    }
    Ok(options)
}

fn read_value(name: &str, value: &Value, takes: Takes) -> Result<Bson> {
    let extended = Bson::try_from(value.clone()).map_err(|cause| {
        Error::input(format!("`{name}` is not valid Extended JSON: {cause}"))
            .with_hint(r#"write a date as { "$date": "2024-01-31T00:00:00Z" }"#)
    })?;
    let (read, expected) = match (takes, value) {
        (Takes::Anything, _) => return Ok(extended),
        (Takes::Collation, Value::Object(fields)) if !fields.is_empty() => {
            return read_options(fields, COLLATION).map(Bson::from);
        }
        (Takes::Collation, _) => (None, r#"an object such as { "locale": "en" }"#.into()),
        (Takes::Flag, _) => {
            let numeric = value.as_u64().filter(|number| *number <= 1).map(|number| number == 1);
            (json::boolean(value).or(numeric).map(Bson::from), "true or false".into())
        }
        (Takes::Number, _) => {
            let number = json::number(value).or(number(&extended));
            (number.map(|number| plain_numbers(&number.into())), "a number".into())
        }
        (Takes::Text, _) => {
            (value.as_str().filter(|text| !text.is_empty()).map(Bson::from), "a string".into())
        }
        (Takes::Object, _) => (extended.as_document().map(Bson::from), "an object".into()),
        (Takes::List, _) => (extended.as_array().map(Bson::from), "an array".into()),
        (Takes::OneOf(words), _) => {
            (value.as_str().filter(|word| words.contains(word)).map(Bson::from), words.join(" or "))
        }
    };
    read.ok_or_else(|| {
        Error::input(format!("`{name}` cannot be {value}")).with_hint(format!("give {expected}"))
    })
}

/// A definition file that `pull` has written, or found up to date.
#[derive(Serialize)]
pub struct Pulled {
    pub path: PathBuf,
    /// False if the file already had the same text.
    pub written: bool,
}

/// The file for a collection, unless its name would leave the folder or read back as another name.
pub fn file_name(collection: &str) -> Option<String> {
    let is_safe = !collection.contains(['/', '\\'])
        && !collection.contains(char::is_control)
        && !collection.starts_with('.');
    (is_safe && collection.len() < 240 && nfc(collection) == collection).then(|| format!("{collection}.json"))
}

/// Writes all of `files` or, if one would be overwritten without `force`, none.
pub fn write_all(files: Vec<(PathBuf, String)>, force: bool, dry_run: bool) -> Result<Vec<Pulled>> {
    let says = |path: &Path, wanted: &str| text::read(path).is_ok_and(|saved| saved == wanted);
    let clashes =
        files.iter().filter(|(path, wanted)| path.symlink_metadata().is_ok() && !says(path, wanted));
    let clashes: Vec<String> = clashes.map(|(path, _)| path.display().to_string()).collect();
    if !force && !clashes.is_empty() {
        return Err(Error::input("this would overwrite files that differ from the database")
            .with_details(clashes)
            .with_hint("pass --force to overwrite them"));
    }
    let each = files.into_iter().map(|(path, wanted)| {
        let written = !says(&path, &wanted);
        if written && !dry_run {
            replace(&path, &wanted).map_err(|cause| Error::file("write", &path, &cause))?;
        }
        Ok(Pulled { path, written })
    });
    each.collect()
}

/// Writes the file by renaming a temporary one, so that a symbolic link in its place is replaced and not
/// followed out of the folder.
fn replace(path: &Path, text: &str) -> std::io::Result<()> {
    use std::os::unix::fs::PermissionsExt;
    let folder = path.parent().unwrap_or(Path::new("."));
    fs::create_dir_all(folder)?;
    let mut file =
        tempfile::Builder::new().permissions(fs::Permissions::from_mode(0o666)).tempfile_in(folder)?;
    file.write_all(text.as_bytes())?;
    file.persist(path).map(drop).map_err(|failure| failure.error)
}
