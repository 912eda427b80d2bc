//! Generated histories of patches, edits, application writes and old checkouts, in which no value may be lost.
//! Each history has a collection and a group of its own, and many share one project, and so one mongosh.

use std::collections::BTreeMap;

use super::*;

const ROUNDS: usize = 6;
const PER_PROJECT: usize = 50;

#[derive(Clone)]
enum Change {
    /// The second is computed from the first.
    Add(String, String),
    Rename(String, String),
    Split(String, [String; 2]),
    Drop(String),
}

/// How a patch is written.
#[derive(Clone, Copy)]
struct Style {
    /// Its filter excludes the documents that later patches have changed.
    is_strict: bool,
    loops: bool,
    has_computed_names: bool,
    edits: usize,
}

struct History {
    name: String,
    patches: Vec<(Change, Style)>,
    /// The application's fields before each patch, and now. Only those that start with `w` hold two words.
    shapes: Vec<Vec<String>>,
    /// By `_id`: the values that must not be lost.
    documents: BTreeMap<i32, Document>,
    serial: i32,
}

impl Change {
    fn source(&self, collection: &str, style: Style) -> String {
        let name = |field: &str| {
            if style.has_computed_names {
                format!("decodeURIComponent('{field}')")
            } else {
                format!("'{field}'")
            }
        };
        let has = |field: &str| format!("[{}]: {{ $exists: true }}", name(field));
        let lacks = |field: &str| format!("[{}]: {{ $exists: false }}", name(field));
        let value = |field: &str| format!("'$' + {}", name(field));
        let making = |from: &str, to: &str| {
            if style.is_strict { format!("{}, {}", has(from), lacks(to)) } else { lacks(to) }
        };
        let (pending, change, each, down) = match self {
            Self::Add(from, to) => (
                making(from, to),
                format!("[{{ $set: {{ [{}]: {{ $concat: [{}, '+'] }} }} }}]", name(to), value(from)),
                format!("{{ $set: {{ [{}]: d[{1}] ? d[{1}] + '+' : null }} }}", name(to), name(from)),
                format!("{{}}, {{ $unset: {{ [{}]: 1 }} }}", name(to)),
            ),
            Self::Rename(from, to) => (
                has(from),
                format!("{{ $rename: {{ [{}]: {} }} }}", name(from), name(to)),
                format!("{{ $set: {{ [{}]: d[{1}] }}, $unset: {{ [{1}]: 1 }} }}", name(to), name(from)),
                format!("{{}}, {{ $rename: {{ [{}]: {} }} }}", name(to), name(from)),
            ),
            Self::Split(from, [left, right]) => {
                let part = |to: &str, at: i32| {
                    format!(
                        "[{}]: {{ $arrayElemAt: [{{ $split: [{}, ' '] }}, {at}] }}",
                        name(to),
                        value(from)
                    )
                };
                let word = |to: &str, at: i32| {
                    format!("[{}]: (d[{}] || '').split(' ')[{at}] || null", name(to), name(from))
                };
                (
                    if style.is_strict { has(from) } else { lacks(left) },
                    format!(
                        "[{{ $set: {{ {}, {} }} }}, {{ $unset: {} }}]",
                        part(left, 0),
                        part(right, 1),
                        name(from)
                    ),
                    format!(
                        "{{ $set: {{ {}, {} }}, $unset: {{ [{}]: 1 }} }}",
                        word(left, 0),
                        word(right, 1),
                        name(from)
                    ),
                    format!(
                        "{{ {} }}, [{{ $set: {{ [{}]: {{ $concat: [{}, ' ', {}] }} }} }}, {{ $unset: [{}, {}] }}]",
                        has(left),
                        name(from),
                        value(left),
                        value(right),
                        name(left),
                        name(right)
                    ),
                )
            }
            Self::Drop(field) => {
                let unset = format!("{{ $unset: {{ [{}]: 1 }} }}", name(field));
                (has(field), unset.clone(), unset, "{ _id: -1 }, { $setOnInsert: { _id: -1 } }".into())
            }
        };
        let (all, edit) = (format!("db.{collection}"), format!("{{ comment: 'edit {}' }}", style.edits));
        let up = match style.loops {
            true => format!(
                "{all}.find(pending).toArray().forEach((d) => {all}.updateOne({{ _id: d._id }}, {each}, {edit}))"
            ),
            false => format!("{all}.updateMany(pending, {change}, {edit})"),
        };
        format!(
            "const pending = {{ {pending} }};\n{}",
            patch(&format!("{all}.countDocuments(pending)"), &up, &format!("{all}.updateMany({down})"))
        )
    }
}

impl History {
    fn new(name: String) -> Self {
        Self {
            name,
            patches: vec![],
            shapes: vec![vec!["w1".into(), "w2".into(), "f3".into()]],
            documents: BTreeMap::new(),
            serial: 3,
        }
    }

    fn fresh(&mut self, start: &str) -> String {
        self.serial += 1;
        format!("{start}{}", self.serial)
    }

    fn value(&mut self, field: &str) -> String {
        if field.starts_with('w') {
            format!("{} {}", self.fresh("v"), self.fresh("v"))
        } else {
            self.fresh("v")
        }
    }

    fn save(&self, p: &Project, position: usize) {
        let (change, style) = &self.patches[position];
        p.write(&format!("{}/{position}.js", self.name), change.source(&self.name, *style));
    }

    fn add_patch(&mut self, p: &Project, random: &mut fastrand::Rng) {
        let mut shape = self.shapes.last().unwrap().clone();
        // Mostly on the newest field, so that patches build on each other.
        let field = shape.remove(if random.bool() { shape.len() - 1 } else { random.usize(..shape.len()) });
        let change = match random.u8(..7) {
            0 | 1 if field.starts_with('w') => Change::Split(field, [self.fresh("f"), self.fresh("f")]),
            2 if shape.len() > 1 => Change::Drop(field),
            3 | 4 => Change::Rename(field.clone(), self.fresh(&field[..1])),
            _ => Change::Add(field.clone(), self.fresh(&field[..1])),
        };
        shape.extend(match change.clone() {
            Change::Add(from, to) => vec![from, to],
            Change::Rename(_, to) => vec![to],
            Change::Split(_, parts) => parts.to_vec(),
            Change::Drop(_) => vec![],
        });
        let style = Style {
            is_strict: random.bool(),
            loops: random.u8(..4) == 0,
            has_computed_names: random.u8(..6) == 0,
            edits: 0,
        };
        self.shapes.push(shape);
        self.patches.push((change, style));
        self.save(p, self.patches.len() - 1);
    }

    fn edit_patch(&mut self, p: &Project, random: &mut fastrand::Rng) {
        // The older of two, since the edits that matter lie beneath later patches.
        let position = random.usize(..self.patches.len()).min(random.usize(..self.patches.len()));
        self.patches[position].1.edits += 1;
        self.save(p, position);
    }

    /// The application, of today's version or an older one, adds a document and changes a value.
    fn write(&mut self, p: &Project, random: &mut fastrand::Rng) {
        let version = if random.bool() { self.shapes.len() - 1 } else { random.usize(..self.shapes.len()) };
        let id = self.documents.len() as i32;
        let mut document = doc! { "_id": id };
        for field in self.shapes[version].clone() {
            document.insert(&field, self.value(&field));
        }
        p.db.insert(&self.name, [document.clone()]);
        self.documents.insert(id, document);
        let id = random.i32(0..=id);
        let filled: Vec<String> = self.documents[&id]
            .iter()
            .filter(|(_, value)| value.as_str().is_some())
            .map(|(field, _)| field.clone())
            .collect();
        if let Some(field) = random.choice(filled) {
            let value = self.value(&field);
            p.db.update(&self.name, doc! { "_id": id }, doc! { "$set": { &field: &value } });
            self.documents.get_mut(&id).unwrap().insert(field, value);
        }
    }

    /// Whether the value is in its field, or where the patches have moved it, or was dropped on purpose.
    fn keeps(&self, now: &Document, field: &str, value: &str) -> bool {
        now.get_str(field) == Ok(value)
            || self.patches.iter().any(|(change, _)| match change {
                Change::Rename(from, to) => from == field && self.keeps(now, to, value),
                Change::Split(from, parts) => {
                    from == field
                        && parts.iter().zip(value.split(' ')).all(|(part, word)| self.keeps(now, part, word))
                }
                Change::Drop(dropped) => dropped == field,
                Change::Add(..) => false,
            })
    }

    /// `reverted` are the patches that were edited and applied again, which is meant to compute their fields anew.
    fn check(&mut self, p: &Project, reverted: &[usize], context: &str) {
        for now in p.db.all(&self.name) {
            let before = self.documents.insert(now.get_i32("_id").unwrap(), now.clone()).unwrap();
            for (field, value) in before.iter().filter_map(|(field, value)| Some((field, value.as_str()?))) {
                let is_computed_anew = reverted.iter().any(|position| match &self.patches[*position].0 {
                    Change::Add(from, to) => {
                        to == field
                            && before
                                .get_str(from)
                                .is_ok_and(|input| self.keeps(&now, to, &format!("{input}+")))
                    }
                    _ => false,
                });
                let files = || {
                    (0..self.patches.len())
                        .map(|position| self.patches[position].0.source(&self.name, self.patches[position].1))
                };
                assert!(
                    self.keeps(&now, field, value) || is_computed_anew,
                    "{} lost {field}: {before} became {now}\n{}\n{context}",
                    self.name,
                    files().collect::<Vec<_>>().join("\n")
                );
            }
        }
    }
}

#[derive(Debug, Default)]
struct Tally {
    repaired: usize,
    not_repaired: usize,
    reverted: usize,
    refused: usize,
}

/// Deploys as an operator would, who accepts each edit that miri refuses.
fn deploy(p: &Project, histories: &mut [History], tally: &mut Tally) {
    while let refused @ Ran { code: Some(2), .. } = p.run("sync --dry-run --json") {
        let error = &refused.json()["error"];
        p.ok(&format!(
            "patch accept {} {}",
            error["group"].as_str().expect(&refused.stderr),
            error["name"].as_str().unwrap()
        ));
        tally.refused += 1;
    }
    let ran = p.ok("sync --degraded --json");
    let steps = ran.json()["steps"].as_array().unwrap().clone();
    tally.repaired += steps.iter().filter(|step| step["reason"] == "degraded").count();
    tally.not_repaired +=
        ran.stderr.matches(" is Superseded").count() + ran.stderr.matches(" is held").count();
    for history in histories {
        let own = || steps.iter().filter(|step| step["group"] == history.name.as_str());
        let position = |step: &Value| step["name"].as_str().unwrap().trim_end_matches(".js").parse().unwrap();
        let reverted: Vec<usize> = own().filter(|step| step["action"] == "revert").map(position).collect();
        tally.reverted += reverted.len();
        let context = own()
            .map(|step| format!("{} {} ({})\n", step["action"], step["name"], step["reason"]))
            .collect::<String>();
        history.check(p, &reverted, &context);
    }
}

/// `HISTORIES` and `SEED` choose others than the ten that every test run takes.
#[test]
fn no_value_is_lost_in_generated_histories() {
    let setting = |name, default| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let (count, mut random, mut tally) =
        (setting("HISTORIES", 10), fastrand::Rng::with_seed(setting("SEED", 1) as u64), Tally::default());
    for numbers in Vec::from_iter(0..count).chunks(PER_PROJECT) {
        let (p, mut commits) = (Project::new(), vec![]);
        let mut histories: Vec<History> =
            numbers.iter().map(|number: &usize| History::new(format!("h{number}"))).collect();
        for round in 0..ROUNDS {
            for history in &mut histories {
                // Some start on an empty database, where no `up()` is needed.
                if round > 0 || random.bool() {
                    history.write(&p, &mut random);
                }
                if round > 0 && random.u8(..3) == 0 {
                    history.edit_patch(&p, &mut random);
                }
                history.add_patch(&p, &mut random);
            }
            commits.push(p.commit());
            deploy(&p, &mut histories, &mut tally);
            histories.iter_mut().for_each(|history| history.write(&p, &mut random));
            if round % 2 == 1 {
                p.git(&format!("checkout -q {}", commits[random.usize(..round)]));
                deploy(&p, &mut histories, &mut tally);
                p.git(&format!("checkout -q {}", commits[round]));
            }
            deploy(&p, &mut histories, &mut tally);
        }
    }
    println!("{count} histories: {tally:?}");
    assert!(
        [tally.repaired, tally.not_repaired, tally.reverted, tally.refused].iter().all(|times| *times > 0),
        "{tally:?}"
    );
}
