//! Every export that miri knows, with its type.

use swc_common::Spanned;
use swc_ecma_ast::Expr;

use super::{Code, analysis::calls::starts_at_db, syntax::plain_strings, syntax::string_value};
use crate::{error::Error, text::Place};

#[derive(Debug, Clone, Copy)]
enum ExportType {
    Function,
    Flag,
    Names,
    Text,
    Amount,
}

/// When an export must have the right type.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Needed {
    /// The script does not load without the right type, because every command's plan depends on the export.
    ToLoad,
    /// The type matters only when the script runs, so an applied script with a wrong type can stay as it is.
    ToRun,
    /// The export means something only beside `background = true`. Other scripts may use its name as they like.
    InBackground,
}

const EXPORTS: [(&str, ExportType, Needed); 18] = [
    ("test", ExportType::Function, Needed::ToLoad),
    ("up", ExportType::Function, Needed::ToLoad),
    ("down", ExportType::Function, Needed::ToLoad),
    ("idempotent", ExportType::Flag, Needed::ToLoad),
    ("irreversible", ExportType::Flag, Needed::ToLoad),
    ("retired", ExportType::Flag, Needed::ToLoad),
    ("supersedes", ExportType::Names, Needed::ToLoad),
    ("dependsOn", ExportType::Names, Needed::ToLoad),
    ("replaces", ExportType::Names, Needed::ToLoad),
    ("environments", ExportType::Names, Needed::ToLoad),
    ("description", ExportType::Text, Needed::ToLoad),
    ("transaction", ExportType::Flag, Needed::ToRun),
    ("undo", ExportType::Flag, Needed::ToRun),
    ("afterDeploy", ExportType::Flag, Needed::ToRun),
    ("accepts", ExportType::Names, Needed::ToRun),
    ("background", ExportType::Flag, Needed::ToRun),
    ("maxRate", ExportType::Amount, Needed::InBackground),
    ("maxLagSeconds", ExportType::Amount, Needed::InBackground),
];

/// An export of the wrong type.
#[derive(Debug, Clone)]
pub struct Mistyped {
    pub place: Place,
    name: &'static str,
    expected: ExportType,
    needed: Needed,
}

impl Mistyped {
    pub fn all_in(code: &Code<'_>) -> Vec<Self> {
        let is_background = code.value("background").is_some();
        let known =
            EXPORTS.into_iter().filter(|(.., needed)| is_background || *needed != Needed::InBackground);
        let each = known.filter_map(|(name, expected, needed)| {
            let value = code.value(name).filter(|value| !expected.fits(&value.expr, code))?;
            Some(Self { place: code.place(value.spot.0, value.expr.span()), name, expected, needed })
        });
        each.collect()
    }

    pub fn prevents_loading(&self) -> bool {
        self.needed == Needed::ToLoad
    }

    pub fn message(&self) -> String {
        format!("the export `{}` is not {}", self.name, self.expected.in_words())
    }

    pub fn error(&self) -> Error {
        self.place.error(self.message()).with_hint(format!("make it {}", self.expected.in_words()))
    }
}

impl ExportType {
    fn in_words(self) -> &'static str {
        match self {
            Self::Function => "a function",
            Self::Flag => "a plain true or false",
            Self::Names => "a list of plain strings",
            Self::Text => "a plain string",
            Self::Amount => "a plain number of at least 1",
        }
    }

    fn fits(self, expr: &Expr, code: &Code<'_>) -> bool {
        match self {
            Self::Function => may_be_a_function(expr, code),
            Self::Flag => expr.as_lit().is_some_and(|literal| literal.is_bool()),
            Self::Names => plain_strings(expr).is_some(),
            Self::Text => string_value(expr).is_some(),
            Self::Amount => amount(expr).is_some(),
        }
    }
}

pub fn amount(expr: &Expr) -> Option<f64> {
    Some(expr.as_lit()?.as_num()?.value).filter(|number| *number >= 1.0)
}

fn may_be_a_function(expr: &Expr, code: &Code<'_>) -> bool {
    let module = &code.modules[0];
    let is_data = matches!(expr, Expr::Lit(_) | Expr::Object(_) | Expr::Array(_) | Expr::Tpl(_));
    // `export const up = db.users.drop()` would run on loading, during `status` too.
    let is_query = expr.as_call().is_some_and(starts_at_db);
    // An undeclared name has no value, unless a top-level statement creates a global of that name.
    let is_undeclared = expr.as_ident().is_some_and(|name| name.ctxt == module.scopes.global)
        && !module.items.iter().any(|item| item.role.acts());
    !is_data && !is_query && !is_undeclared
}
