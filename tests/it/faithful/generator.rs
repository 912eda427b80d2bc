//! Random scripts, made of every write method and option, and of the syntax that mongosh rewrites.

use fastrand::Rng;

pub struct Generated {
    /// Statements that work on the collection `c`, and pass each call to `note`.
    pub body: String,
    pub fits_a_transaction: bool,
}

struct Writer<'a> {
    random: &'a mut Rng,
    fits_a_transaction: bool,
}

pub fn script(random: &mut Rng) -> Generated {
    let mut writer = Writer { random, fits_a_transaction: true };
    let statements: Vec<String> = (0..writer.random.usize(1..4)).map(|_| writer.statement()).collect();
    Generated { body: statements.join("\n"), fits_a_transaction: writer.fits_a_transaction }
}

impl Writer<'_> {
    fn one_of(&mut self, choices: &[&str]) -> String {
        choices[self.random.usize(..choices.len())].into()
    }

    fn filter(&mut self) -> String {
        let number = self.random.u8(..7).to_string();
        self.one_of(&[
            "{}",
            "{ _id: N }",
            "{ _id: N }",
            "{ _id: { $in: [N, 2] } }",
            "{ k: N }",
            "{ k: { $gte: N } }",
            "{ s: 'a' }",
            "{ s: /^[ab]/i, k: { $ne: N } }",
            "{ tags: N }",
            "{ 'sub.x': N }",
            "{ $or: [{ k: N }, { s: 'B' }] }",
            "{ $expr: { $gt: ['$k', Long(N)] } }",
            // The server refuses the first, and fails at one document with the second.
            "{ k: { $nope: N } }",
            "{ $expr: { $eq: [{ $toInt: '$v' }, N] } }",
        ])
        .replace('N', &number)
    }

    fn update(&mut self) -> String {
        self.one_of(&[
            "{ $set: { s: 'set', 'sub.y': Double(1) } }",
            "{ $inc: { k: 10 } }",
            "{ $mul: { n: Decimal128('1.5') } }",
            "{ $unset: { s: 1, 'sub.x': 1 } }",
            "{ $rename: { s: 'sub.s', n: 'm' } }",
            "{ $push: { tags: { $each: [9, 8], $sort: 1, $slice: 3 } } }",
            "{ $addToSet: { tags: 1 }, $max: { k: 3 } }",
            "{ $pull: { tags: { $gt: 1 } } }",
            "{ $pop: { tags: -1 } }",
            "{ $set: { 'tags.$[]': 0 } }",
            "{ $setOnInsert: { made: true }, $set: { k: 1 } }",
            "{ $set: { u: 1 } }",
            "{ $inc: { s: 1 } }",
            "[{ $set: { sum: { $add: ['$k', 1] } } }, { $unset: 'sub' }]",
            "[{ $replaceWith: { _id: '$_id', was: '$s' } }]",
            "[{ $project: { k: 1 } }]",
        ])
    }

    fn document(&mut self) -> String {
        let id = self.random.u8(4..12).to_string();
        self.one_of(&[
            "{ _id: N, k: 1 }",
            "{ k: N, s: 'new' }",
            "{ _id: N, u: 1 }",
            "{ _id: { a: N }, n: Long(N) }",
        ])
        .replace('N', &id)
    }

    fn options(&mut self, more: &[&str]) -> String {
        let mut all =
            vec!["", "", "collation: { locale: 'en', strength: 1 }", "hint: { _id: 1 }", "comment: 'x'"];
        all.extend(more);
        let chosen = self.one_of(&all);
        if self.random.u8(..12) == 0 {
            self.fits_a_transaction = false;
            return "{ writeConcern: { w: 1, j: true } }".into();
        }
        format!("{{ {chosen} }}")
    }

    fn bulk_operation(&mut self) -> String {
        let (filter, update, document) = (self.filter(), self.update(), self.document());
        let upsert = self.random.u8(..3) == 0;
        match self.random.u8(..6) {
            0 => format!("{{ insertOne: {{ document: {document} }} }}"),
            1 => format!("{{ updateOne: {{ filter: {filter}, update: {update}, upsert: {upsert} }} }}"),
            2 => format!("{{ updateMany: {{ filter: {filter}, update: {update}, upsert: {upsert} }} }}"),
            3 => {
                format!("{{ replaceOne: {{ filter: {filter}, replacement: {{ k: 5 }}, upsert: {upsert} }} }}")
            }
            4 => format!("{{ deleteOne: {{ filter: {filter} }} }}"),
            _ => format!("{{ deleteMany: {{ filter: {filter} }} }}"),
        }
    }

    fn write(&mut self) -> String {
        let (filter, update, document) = (self.filter(), self.update(), self.document());
        let upserting = self.options(&["upsert: true", "upsert: true"]);
        let finding = self.options(&[
            "sort: { k: -1 }",
            "upsert: true, returnDocument: 'after'",
            "projection: { k: 1 }",
        ]);
        let (ordered, plain) = (self.random.bool(), self.options(&[]));
        match self.random.u8(..20) {
            0 => format!("c.insertOne({document})"),
            1 => format!("c.insertMany([{document}, {}], {{ ordered: {ordered} }})", self.document()),
            2 | 3 => format!("c.updateOne({filter}, {update}, {upserting})"),
            4 | 5 => format!("c.updateMany({filter}, {update}, {upserting})"),
            6 => format!("c.replaceOne({filter}, {{ k: 4, s: 'replaced' }}, {upserting})"),
            7 => format!("c.deleteOne({filter}, {plain})"),
            8 => format!("c.deleteMany({filter}, {plain})"),
            9 => format!("c.findOneAndUpdate({filter}, {update}, {finding})"),
            10 => format!("c.findOneAndReplace({filter}, {{ k: 6 }}, {finding})"),
            11 => format!("c.findOneAndDelete({filter}, {{ sort: {{ k: -1 }} }})"),
            12 => format!("c.findAndModify({{ query: {filter}, update: {update}, new: {ordered} }})"),
            13 | 14 => {
                let operations: Vec<String> =
                    (0..self.random.u8(1..5)).map(|_| self.bulk_operation()).collect();
                format!("c.bulkWrite([{}], {{ ordered: {ordered} }})", operations.join(", "))
            }
            15 => format!(
                "{{ const bulk = c.initialize{}BulkOp(), reused = {{}}; for (const k of [0, 9]) {{ reused.n = k; \
                 bulk.find({{ k }}).upsert().updateOne({{ $set: reused }}); }} bulk.find({filter}).delete(); return bulk.execute(); }}",
                if ordered { "Ordered" } else { "Unordered" }
            ),
            16 => format!(
                "c.updateMany({filter}, {{ $inc: {{ 'tags.$[big]': 5 }} }}, {{ arrayFilters: [{{ big: {{ $gt: 1 }} }}] }})"
            ),
            17 => format!(
                "db.runCommand({{ update: c.getName(), updates: [{{ q: {filter}, u: {update}, multi: {ordered} }}] }}).n"
            ),
            _ => {
                self.fits_a_transaction = false;
                let merge =
                    "{ $project: { k: 1, m: '$v' } }, { $merge: { into: c.getName(), whenMatched: 'HOW' } }";
                let how = self.one_of(&["merge", "replace", "keepExisting"]);
                self.one_of(&[
                    &format!(
                        "c.aggregate([{{ $match: {filter} }}, {}]).toArray()",
                        merge.replace("HOW", &how)
                    ),
                    &format!("c.aggregate([{{ $match: {filter} }}, {{ $out: c.getName() }}]).toArray()"),
                    "c.createIndex({ s: 1 })",
                    "c.drop()",
                    "{ c.renameCollection(c.getName() + '_moved'); return c.countDocuments(); }",
                ])
            }
        }
    }

    fn statement(&mut self) -> String {
        let call = format!("note(() => {})", self.write());
        if self.random.u8(..16) == 0 {
            self.fits_a_transaction = false;
            let code = self.one_of(&["errorCode: 10107", "errorCode: 2"]);
            return format!("failing({{ {code} }}, () => {call});");
        }
        self.one_of(&[
            "CALL;",
            "CALL;",
            "[1, 2].forEach(() => CALL);",
            "c.find({ _id: { $lt: 2 } }).forEach((d) => { const { s, ...rest } = d; note(() => c.replaceOne({ _id: d._id }, rest)); }); CALL;",
            "for (const { _id, tags: [first = 0] = [] } of c.find({ _id: 1 }).toArray()) { note(() => [_id, first]); CALL; }",
            "new (class { #times = 1; run() { while (this.#times--) CALL; } })().run();",
            "{ const job = { run(...more) { return CALL ?? more.length; } }; job.run?.(...[1]); }",
            "outer: for (let i = 0; i < 2; i++) { try { CALL; continue outer; } finally { note(() => `${c.countDocuments()} left`); } }",
            "switch (c.countDocuments({ k: 0 })) { case 99: break; default: CALL; }",
        ])
        .replace("CALL", &call)
    }
}
