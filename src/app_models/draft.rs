//! Writes the patch for one change, and its example for `miri test`.

use mongodb::bson::{Bson, Document, bson, doc};
use serde_json::json;

use super::{
    Part, Place,
    conversions::Conversion,
    place::{Step, has_type},
};
use crate::{
    model::values::{inline, to_json},
    text::javascript::{Js, quote},
};

/// What a patch does at a place. The variants stand in the order in which their patches must run.
#[derive(Debug, Clone)]
pub enum Change {
    /// `is_new` means that no document has the new name, so that `down()` can give the old one back.
    Rename {
        to: Place,
        example: Bson,
        is_new: bool,
    },
    Convert {
        conversion: Conversion,
        from: &'static str,
        to: String,
    },
    SetDefault {
        default: Bson,
        is_new: bool,
    },
    Remove,
}

pub struct Draft {
    pub description: String,
    pub patch: String,
    pub examples: String,
}

/// The arguments of one `updateMany`.
struct Update {
    filter: Document,
    change: Bson,
    array_filters: Vec<Document>,
}

impl Change {
    pub fn rank(&self) -> u8 {
        match self {
            Self::Rename { .. } => 0,
            Self::Convert { .. } => 1,
            Self::SetDefault { .. } => 2,
            Self::Remove => 3,
        }
    }

    pub fn draft(&self, collection: &str, part: &Part, place: &Place) -> Draft {
        let field = format!("{collection}.{}", place.path());
        let any_value = || Some(Bson::from("any"));
        let (description, up, down, [before, after]) = match self {
            Self::Rename { to, example, is_new } => (
                format!("rename {field} to {}", to.path()),
                renaming(place, to),
                Some(renaming(to, place))
                    .filter(|_| *is_new && to.parent() == place.parent())
                    .ok_or("some documents had the new name before, or lacked its object"),
                [
                    place.example(Some(example.clone())),
                    merged(place.example(None), to.example(Some(example.clone()))),
                ],
            ),
            Self::Convert { conversion, from, to } => (
                format!("convert {field} from {from} to {to}"),
                converting(place, conversion),
                Err("afterwards, nothing tells the converted values from the others"),
                [&conversion.example.0, &conversion.example.1]
                    .map(|value| place.example(Some(value.clone()))),
            ),
            Self::SetDefault { default, is_new } => (
                format!("give {field} its default"),
                setting(place, default),
                unsetting_default(place, default)
                    .filter(|_| *is_new)
                    .ok_or("afterwards, nothing tells which documents lacked it"),
                [place.example(None), place.example(Some(default.clone()))],
            ),
            Self::Remove => (
                format!("remove {field}"),
                removing(place),
                Err("the values are gone"),
                [place.example(any_value()), place.example(None)],
            ),
        };
        let description = part
            .variant
            .as_ref()
            .map_or(description.clone(), |variant| format!("{description} in {variant}"));
        let is_removal = matches!(self, Self::Remove);
        let patch = patch_text(collection, &description, &part.filter, &up, down, is_removal);

        let [before, after] = [before, after].map(|fields| {
            let document = merged(merged(doc! { "_id": 1 }, part.example.clone()), fields);
            inline(&json!({ collection: [to_json(&document.into())] }))
        });
        let examples = format!(
            "[\n  {{\n    \"name\": {},\n    \"before\": {before},\n    \"after\": {after}\n  }}\n]\n",
            json!(description)
        );
        Draft { description, patch, examples }
    }
}

fn merged(mut these: Document, those: Document) -> Document {
    for (name, value) in those {
        let value = match (these.get_document(&name), value) {
            (Ok(old), Bson::Document(new)) => merged(old.clone(), new).into(),
            (_, value) => value,
        };
        these.insert(name, value);
    }
    these
}

fn by_expression(filter: Bson, change: Bson) -> Update {
    Update { filter: doc! { "$expr": filter }, change, array_filters: vec![] }
}

/// Applies an operator to the fields at a queryable place that meet `condition`.
fn by_operator(place: &Place, condition: &Document, operator: &str, operand: Bson) -> Update {
    let (path, array_filters) = place.positional(condition);
    Update {
        filter: place.matching(condition),
        change: bson!({ operator: { path: operand } }),
        array_filters,
    }
}

fn setting(place: &Place, default: &Bson) -> Update {
    if place.is_queryable() {
        return by_operator(place, &doc! { "$exists": false }, "$set", default.clone());
    }
    let is_missing = |value: &str| has_type(value, &["missing"]);
    by_expression(
        place.any(&is_missing),
        place.rewriting(&|value| bson!({ "$cond": [is_missing(value), { "$literal": default }, value] })),
    )
}

/// Returns `None` where `up()` may also have made the object that holds the field.
fn unsetting_default(place: &Place, default: &Bson) -> Option<Update> {
    let is_in_group = place.0.iter().any(|step| matches!(step, Step::Group(_)));
    (place.is_queryable() && !is_in_group)
        .then(|| by_operator(place, &doc! { "$exists": true, "$eq": default }, "$unset", "".into()))
}

/// Gives each object at `holder` for which `applies` the entries that `entries` makes of its own.
fn rebuilding(holder: &Place, applies: &dyn Fn(&str) -> Bson, entries: &dyn Fn(Bson) -> Bson) -> Update {
    let is_due = |object: &str| bson!({ "$and": [has_type(object, &["object"]), applies(object)] });
    let rebuilt = |object: &str| bson!({ "$cond": [is_due(object), { "$arrayToObject": entries(bson!({ "$objectToArray": object })) }, object] });
    by_expression(holder.any(&is_due), holder.rewriting(&rebuilt))
}

fn has_field(object: &str, place: &Place, exists: bool) -> Bson {
    let field = format!("{object}.{}", place.last_key().unwrap_or_default());
    bson!({ if exists { "$ne" } else { "$eq" }: [{ "$type": field }, "missing"] })
}

fn removing(place: &Place) -> Update {
    if place.is_queryable() {
        return by_operator(place, &doc! { "$exists": true }, "$unset", "".into());
    }
    let others = |entries| bson!({ "$filter": { "input": entries, "cond": { "$ne": ["$$this.k", place.last_key()] } } });
    rebuilding(&place.parent(), &|object| has_field(object, place, true), &others)
}

/// A document that has both names keeps both.
fn renaming(from: &Place, to: &Place) -> Update {
    if from.is_single() {
        let filter =
            merged(from.matching(&doc! { "$exists": true }), to.matching(&doc! { "$exists": false }));
        return Update {
            filter,
            change: bson!({ "$rename": { from.dotted(): to.dotted() } }),
            array_filters: vec![],
        };
    }
    let key = bson!({ "$cond": [{ "$eq": ["$$this.k", from.last_key()] }, to.last_key(), "$$this.k"] });
    let renamed = |entries| bson!({ "$map": { "input": entries, "in": { "k": &key, "v": "$$this.v" } } });
    rebuilding(
        &from.parent(),
        &|object| bson!({ "$and": [has_field(object, from, true), has_field(object, to, false)] }),
        &renamed,
    )
}

fn converting(place: &Place, conversion: &Conversion) -> Update {
    let is_exact = place.any(&|value| conversion.is_exact(value));
    if !place.is_single() {
        let where_exact = |value: &str| bson!({ "$cond": [conversion.is_exact(value), conversion.converted(value), value] });
        return by_expression(is_exact, place.rewriting(&where_exact));
    }
    let update = by_expression(is_exact, place.rewriting(&|value| conversion.converted(value)));
    // A dotted path would also match inside an array that stands where an object should.
    match conversion.condition().filter(|_| place.0.len() == 1) {
        Some(condition) => Update { filter: place.matching(&condition), ..update },
        None => update,
    }
}

fn patch_text(
    collection: &str,
    description: &str,
    scope: &Document,
    up: &Update,
    down: Result<Update, &str>,
    is_removal: bool,
) -> String {
    let is_plain_name =
        collection.chars().all(|letter| letter.is_ascii_lowercase()) && !SHADOWED.contains(&collection);
    let target = if is_plain_name {
        format!("db.{collection}")
    } else {
        format!("db.getCollection({})", quote(collection))
    };
    let call = |name: &str, filter: Js, update: &Update| {
        let options = (!update.array_filters.is_empty())
            .then(|| literal(&bson!({ "arrayFilters": &update.array_filters })));
        let arguments = [filter, literal(&update.change)]
            .into_iter()
            .chain(options)
            .map(|argument| (String::new(), argument));
        let (start, call) = (format!("export const {name} = () =>"), Js::List("(", arguments.collect(), ")"));
        match format!("{start} {target}.updateMany{};", call.inline()) {
            line if line.len() <= 100 => line,
            _ => format!(
                "{start}\n  {target}.updateMany{};",
                call.laid_out(2, target.len() + ".updateMany;".len())
            ),
        }
    };
    let within_scope = |filter: &Document| literal(&merged(scope.clone(), filter.clone()).into());

    let mut head = format!("export const description = {};\n", quote(description));
    if is_removal {
        head += "// The old version of the application may still use the field.\nexport const afterDeploy = true;\n";
        head += "// A later model may use the name again, so no repair runs this once more.\nexport const retired = true;\n";
    }
    let down = match down {
        Ok(down) => call("down", within_scope(&down.filter), &down),
        Err(why) => {
            head += &format!("// There is no way back: {why}.\nexport const irreversible = true;\n");
            "export const down = () => {};".into()
        }
    };
    let pending = within_scope(&up.filter).laid_out(0, "const pending = ;".len());
    let up = call("up", Js::Word("pending".into()), up);
    format!(
        "{head}\nconst pending = {pending};\n\nexport const test = () => {target}.countDocuments(pending);\n{up}\n{down}\n"
    )
}

/// The lower-case members of mongosh's `db`, which hide collections of the same names.
const SHADOWED: [&str; 9] =
    ["aggregate", "auth", "constructor", "hello", "help", "logout", "stats", "version", "watch"];

fn literal(value: &Bson) -> Js {
    let made_by = |maker: &str, text: String| Js::Word(format!("{maker}({})", quote(&text)));
    match value {
        Bson::Document(fields) => {
            Js::object(fields.iter().map(|(name, inner)| (name.as_str(), literal(inner))))
        }
        Bson::Array(items) => Js::array(items.iter().map(literal)),
        Bson::String(text) => Js::text(text),
        Bson::RegularExpression(regex) => Js::Word(format!("/{}/{}", regex.pattern, regex.options)),
        Bson::Int32(_) | Bson::Boolean(_) | Bson::Null => Js::Word(value.to_string()),
        Bson::Double(number) if number.is_finite() && number.fract() != 0.0 => Js::Word(number.to_string()),
        Bson::Int64(number) => made_by("NumberLong", number.to_string()),
        Bson::Decimal128(number) => made_by("NumberDecimal", number.to_string()),
        Bson::ObjectId(id) => made_by("ObjectId", id.to_hex()),
        Bson::DateTime(date) if date.try_to_rfc3339_string().is_ok() => {
            made_by("ISODate", date.try_to_rfc3339_string().unwrap_or_default())
        }
        other => Js::Word(format!(
            "EJSON.parse({}, {{ relaxed: false }})",
            quote(&other.clone().into_canonical_extjson().to_string())
        )),
    }
}
