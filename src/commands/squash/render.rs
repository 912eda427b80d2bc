//! Prints a `Delta` as a readable script, which is also safe to run with a miri without support for squashes.

use super::{
    compare::Generated,
    delta::{Delta, Work},
    literal::{Js, Literals, lookup_name, quote},
    replay::TimeSpan,
};
use crate::{model::ScriptId, plan::squash::MARK, text::count};

#[derive(Clone, Copy, PartialEq)]
pub enum Style {
    Patch,
    DriverModule,
    DriverCommonJs,
}

pub struct Header<'a> {
    pub id: &'a ScriptId,
    pub replaces: &'a [String],
    pub supersedes: &'a [String],
    /// The collection of the records.
    pub records: &'a str,
    pub commit: Option<String>,
}

impl Style {
    /// Fills in what differs between mongosh and the driver. It must never see a user's text.
    fn spell(self, code: &str) -> String {
        let words = [
            ("<db, >", "", "db, "),
            ("<db>", "", "db"),
            ("<collection>", "db.getCollection", "db.collection"),
            ("<command>", "db.runCommand", "db.command"),
            ("<list>", "db.getCollectionInfos({ name })", "db.listCollections({ name }).toArray()"),
        ];
        let code = code.replace("<export>", if self == Self::DriverCommonJs { "" } else { "export " });
        words.into_iter().fold(code, |code, (word, shell, driver)| {
            code.replace(word, if self == Self::Patch { shell } else { driver })
        })
    }
}

const DEFINE: &str = "
async function define(<db, >name, options = {}) {
  const [found] = await <list>;
  if (!found) return await <command>({ create: name, ...options });
  const lacking = Object.entries(options).filter(([key]) => key.startsWith('validat') || !(key in found.options));
  if (lacking.length > 0) await <command>({ collMod: name, ...Object.fromEntries(lacking) });
}
";

const DROP: &str = "
async function drop(<db, >name) {
  const [found] = await <list>;
  if (found) await <collection>(name).drop();
}
";

const DROP_INDEX: &str = "
async function dropIndex(<db, >name, index) {
  const indexes = await <collection>(name).indexes();
  if (indexes.some((found) => found.name === index)) await <collection>(name).dropIndex(index);
}
";

const SEED: &str = "
// A run that was cut short may have inserted some.
async function seed(<db, >name, documents) {
  const isEmpty = (await <collection>(name).countDocuments({})) === 0;
  const missing = [];
  for (const document of documents) {
    if (isEmpty || !(await <collection>(name).findOne({ _id: document._id }))) missing.push(document);
  }
  if (missing.length > 0) await <collection>(name).insertMany(missing);
}
";

const IS_APPLIED: &str = r"
// For a miri that does not know `replaces`.
async function isApplied(<db>) {
  const stem = (name) => name.replace(/\.[cm]?[jt]s$/i, '');
  const records = await <collection>(state.collection).aggregate([{ $project: { group: 1, name: 1 } }]).toArray();
  const recorded = new Set(records.map(({ group, name }) => stem(`${group}/${name}`)));
  const needed = replaces.map(stem).filter((name) => !name.endsWith('<mark>'));
  const missing = needed.filter((name) => !recorded.has(name));
  if (missing.length === 0 || recorded.has(state.name)) return true;
  if (missing.length === needed.length) return false;
  throw new Error(`${missing[0]} is not applied; deploy the commit before the squash first`);
}
";

pub fn script(
    header: &Header<'_>,
    style: Style,
    delta: &Delta,
    generated: &Generated,
    window: &TimeSpan,
) -> String {
    let mut literals =
        Literals { generated, lookups: &delta.lookups, window, classes: <_>::default(), uses_now: false };
    let body = body(style, delta, &mut literals);
    let commit =
        header.commit.as_ref().map(|commit| format!(" after commit {commit:.12}")).unwrap_or_default();
    let mut text = format!(
        "// Written by `miri squash`{commit}: what the scripts in `replaces` leave in a fresh database.\n\
         // A database that has applied them runs none of it.\n\n"
    );
    let classes = literals.classes.iter().copied().collect::<Vec<_>>().join(", ");
    match style {
        _ if classes.is_empty() => {}
        Style::DriverModule => text += &format!("import {{ {classes} }} from 'mongodb';\n\n"),
        Style::DriverCommonJs => text += &format!("const {{ {classes} }} = require('mongodb');\n\n"),
        Style::Patch => {}
    }
    let scripts = header.replaces.iter().filter(|name| !name.contains(&format!("{MARK}."))).count();
    let (export, names) =
        (style.spell("<export>"), Js::array(header.replaces.iter().map(|name| Js::text(name))));
    let own = format!("{}/{}", header.id.group, header.id.stem());
    let state = Js::object([("collection", Js::text(header.records)), ("name", Js::text(&own))]);
    text += &format!(
        "{export}const description = 'Squash of {}';\n{export}const replaces = {};\n\
         {export}const idempotent = true;\n{export}const irreversible = true;\n\nconst state = {};\n",
        count(scripts, "script"),
        names.laid_out(0, 25),
        state.laid_out(0, 15),
    );
    if !header.supersedes.is_empty() {
        let names = Js::array(header.supersedes.iter().map(|name| Js::text(name)));
        text += &format!("{export}const supersedes = {};\n", names.laid_out(0, 27));
    }
    if style == Style::Patch {
        text += "let hasRun = false;\n\nexport const test = async () => (hasRun || (await isApplied()) ? 0 : 1);\n";
    }
    text += &style.spell("\n<export>async function up(<db>) {\n  if (await isApplied(<db>)) return;\n");
    text += if literals.uses_now { "  const now = new Date();\n" } else { "" };
    text += &body;
    text += if style == Style::Patch { "\n  hasRun = true;\n" } else { "" };
    text += &style.spell("}\n\n<export>async function down() {}\n");
    let helpers = delta.steps.iter().filter_map(|(_, work)| match work {
        Work::Define(_) => Some(DEFINE),
        Work::Drop => Some(DROP),
        Work::DropIndex(_) => Some(DROP_INDEX),
        Work::Insert(_) => Some(SEED),
        _ => None,
    });
    text.extend(helpers.collect::<std::collections::BTreeSet<_>>().into_iter().map(|code| style.spell(code)));
    text += &style.spell(&IS_APPLIED.replace("<mark>", MARK));
    if style == Style::DriverCommonJs {
        let supersedes = if header.supersedes.is_empty() { "" } else { "supersedes, " };
        text += &format!(
            "\nmodule.exports = {{ description, replaces, {supersedes}idempotent, irreversible, up, down }};\n"
        );
    }
    text
}

fn body(style: Style, delta: &Delta, literals: &mut Literals<'_>) -> String {
    let (mut text, collection) = (String::new(), style.spell("<collection>"));
    for (position, lookup) in delta.lookups.iter().enumerate() {
        let (name, filter) = (quote(&lookup.collection), literals.fields(&lookup.filter).inline());
        text += &format!(
            "  const {} = (await {collection}({name}).findOne({filter}))._id;\n",
            lookup_name(position)
        );
    }
    for steps in delta.steps.chunk_by(|a, b| a.0 == b.0) {
        text += "\n";
        for (name, work) in steps {
            let helper =
                |function: &str, more| format!("{function}({}{}{more}", style.spell("<db, >"), quote(name));
            let method = |method: &str| format!("{collection}({}).{method}", quote(name));
            let (call, last) = match work {
                Work::Drop => (helper("drop", ""), None),
                Work::Define(options) if options.is_empty() => (helper("define", ""), None),
                Work::Define(options) => (helper("define", ", "), Some(literals.fields(options))),
                Work::DropIndex(index) => (helper("dropIndex", ", "), Some(Js::text(index))),
                Work::Insert(documents) => {
                    (helper("seed", ", "), Some(Js::array(documents.iter().map(|one| literals.fields(one)))))
                }
                Work::Delete(filter) => (method("deleteOne("), Some(literals.fields(filter))),
                Work::Update { filter, set, unset } => {
                    let call = method(&format!("updateOne({}, ", literals.fields(filter).inline()));
                    let parts =
                        [("$set", set), ("$unset", unset)].into_iter().filter(|(_, part)| !part.is_empty());
                    (call, Some(Js::object(parts.map(|(operator, part)| (operator, literals.fields(part))))))
                }
                Work::CreateIndexes(specs) => {
                    let specs = Js::array(specs.iter().map(|spec| literals.fields(spec)));
                    let command = Js::object([("createIndexes", Js::text(name)), ("indexes", specs)]);
                    (style.spell("<command>("), Some(command))
                }
            };
            let last = last.map(|last| last.laid_out(2, call.len() + "await );".len())).unwrap_or_default();
            text += &format!("  await {call}{last});\n");
        }
    }
    text
}
