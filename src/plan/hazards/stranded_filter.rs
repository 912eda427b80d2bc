//! The documents that a skipped patch has yet to work on: they have its inputs, and lack its result.

use mongodb::bson::{Document, doc};

use crate::{
    model::{
        ScriptId,
        footprint::{ANY, CollectionUse, Fields, Namespace, overlap, shared},
    },
    plan::history::overlap::{presence, scope},
};

/// Describes the documents of one collection that still need a skipped patch.
pub struct Stranded {
    /// The skipped patch.
    pub patch: ScriptId,
    pub at: Namespace,
    pub inputs: Fields,
    /// The fields that hold the patch's result, after later patches have moved it.
    pub homes: Fields,
    /// Each field that has held the result, `homes` included.
    pub on_the_way: Fields,
    /// False if no later patch has moved the result.
    pub has_moved: bool,
    /// `supersedes` or `retired` keeps the patch from running, whatever its filter says.
    pub is_declared: bool,
    /// This run has not called the patch's `test()`, so the patch may only be waiting for `--degraded`.
    pub is_untested: bool,
    /// The patch's own filter already requires the inputs to be present and the result to be missing.
    pub is_narrow: bool,
    pub filter: Document,
    /// The same documents, and those in which the result is null or only some array items lack it.
    pub open_to_defaults: Document,
}

impl Stranded {
    /// Builds the filter for the documents that skipping `patch` strands. `later` is what the patches after
    /// it do to the collection. Returns `None` if the footprints cannot tell.
    pub fn by(
        patch: &ScriptId,
        test: Option<&CollectionUse>,
        up: &CollectionUse,
        later: &[&CollectionUse],
    ) -> Option<Self> {
        let moves = up.moves.iter().filter(|(from, to)| from != ANY && to != ANY);
        let (mut inputs, results): (Fields, Fields) = moves.cloned().unzip();
        let (mut homes, mut on_the_way) = (results.clone(), results.clone());
        for touch in later {
            let is_from_home = |from: &String| homes.iter().any(|home| overlap(from, home));
            let heirs: Fields =
                touch.moves.iter().filter(|(from, _)| is_from_home(from)).map(|(_, to)| to.clone()).collect();
            if heirs.contains(ANY) || (touch.takes.contains(ANY) && touch.writes.contains(ANY)) {
                return None;
            }
            // A field that a later patch reuses no longer holds an input.
            inputs = &inputs - &shared(&inputs, &(&touch.writes - &touch.reads));
            if let taken @ [_, ..] = &Vec::from_iter(shared(&homes, &touch.takes))[..] {
                // A patch that clears the result and makes it anew from the same input leaves it where it is.
                let is_remade =
                    |home: &String| touch.moves.iter().any(|(from, to)| to == home && inputs.contains(from));
                homes.retain(|home| !taken.contains(home) || is_remade(home));
                homes.extend(heirs.clone());
            }
            on_the_way.extend(heirs);
        }
        let has_inputs: Vec<Document> = inputs.iter().map(|input| doc! { input: { "$ne": null } }).collect();
        let mut conditions = vec![test.map(scope).unwrap_or_default(), scope(up)];
        let has_a_value = |input| doc! { input: { "$exists": true, "$not": { "$type": "null" } } };
        let is_empty = on_the_way.iter().filter(|field| *field != ANY).map(|field| doc! { field: null });
        let open_to_defaults = doc! {
            "$or": inputs.iter().map(has_a_value).collect::<Vec<_>>(),
            "$and": conditions.iter().cloned().chain(is_empty).collect::<Vec<_>>(),
        };
        conditions.extend(presence(&on_the_way, false));
        let filter = doc! { "$or": has_inputs, "$and": conditions };
        (up.at.is_known() && !inputs.is_empty() && !homes.is_empty()).then(|| Self {
            patch: patch.clone(),
            at: up.at.clone(),
            has_moved: homes != results,
            is_declared: false,
            is_narrow: test
                .is_some_and(|test| homes.is_subset(&test.reads) && !inputs.is_disjoint(&test.reads)),
            inputs,
            homes,
            on_the_way,
            is_untested: false,
            filter,
            open_to_defaults,
        })
    }

    /// Builds the filter for a patch that reshapes an array or a sub-document. The field is there before and
    /// after, so only the patch's own filter tells the old shape from the new.
    pub fn in_place(patch: &ScriptId, test: &CollectionUse, up: &CollectionUse) -> Option<Self> {
        let fields = up.reshaped_fields(test);
        let filter = || doc! { "$and": [scope(test), scope(up)] };
        (up.at.is_known() && !fields.is_empty()).then(|| Self {
            patch: patch.clone(),
            at: up.at.clone(),
            inputs: shared(&test.reads, &fields),
            homes: fields.clone(),
            on_the_way: fields,
            has_moved: false,
            is_declared: false,
            is_untested: false,
            is_narrow: true,
            filter: filter(),
            open_to_defaults: filter(),
        })
    }

    /// Tells the user which filter to add to the patch, and which commands to run.
    pub fn advice(&self) -> String {
        let names = self.patch.as_arguments();
        if self.is_untested && !self.is_declared && (self.is_narrow || !self.has_moved) {
            return format!("run `miri sync --degraded`, which repairs {} first", self.patch);
        }
        if self.is_narrow {
            let or_force = format!(", or run it with `miri patch apply --force {names}`");
            let or_force = if self.is_declared { &or_force } else { "" };
            return format!("first settle what keeps {} from running{or_force}", self.patch);
        }
        let condition = |field: &String, exists: bool| {
            let is_bare = field.chars().all(|letter| letter.is_alphanumeric() || letter == '_');
            let key = if is_bare { field.clone() } else { serde_json::json!(field).to_string() };
            format!("{key}: {{ $exists: {exists} }}")
        };
        let has = self.inputs.first().map(|input| condition(input, true));
        let conditions: Vec<String> =
            has.into_iter().chain(self.homes.iter().map(|home| condition(home, false))).collect();
        let force =
            if self.is_declared { format!(", `miri patch apply --force {names}`") } else { String::new() };
        format!(
            "add `{}` to the filter of {}, then run `miri patch accept {names}`{force} and `miri sync --degraded`",
            conditions.join(", "),
            self.patch
        )
    }
}
