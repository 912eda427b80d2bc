//! The indexes that a script names in a `hint`. Each must exist when the script runs.

use swc_ecma_ast::{CallExpr, Expr, Prop, PropOrSpread};
use swc_ecma_visit::{Visit, VisitWith};

use super::calls::{key_of, method};
use crate::{
    model::footprint::Hint,
    script::{Code, syntax::string_value},
};

pub fn all_in(code: &Code<'_>) -> Vec<Hint> {
    let mut finder = HintFinder(vec![]);
    let files = code.modules.iter().zip(&code.bundle.files).filter(|(_, file)| file.text.contains("hint"));
    for node in files.flat_map(|(module, _)| &module.items).filter_map(|item| item.role.node()) {
        node.visit_with(&mut finder);
    }
    finder.0
}

struct HintFinder(Vec<Hint>);

impl HintFinder {
    fn note(&mut self, hint: &Expr) {
        let keys = hint.as_object().map(|keys| Hint::Keys(keys.props.iter().filter_map(key_of).collect()));
        self.0.extend(keys.or(string_value(hint).map(Hint::Name)));
    }
}

impl Visit for HintFinder {
    fn visit_prop_or_spread(&mut self, property: &PropOrSpread) {
        if let (Some("hint"), Some(Prop::KeyValue(pair))) =
            (key_of(property).as_deref(), property.as_prop().map(|inner| &**inner))
        {
            self.note(&pair.value);
        }
        property.visit_children_with(self);
    }

    fn visit_call_expr(&mut self, call: &CallExpr) {
        if let (Some("hint"), Some(argument)) = (method(call).as_deref(), call.args.first()) {
            self.note(&argument.expr);
        }
        call.visit_children_with(self);
    }
}
