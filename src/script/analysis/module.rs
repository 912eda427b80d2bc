//! One file as a flat list of items, the same for every way of importing and exporting.

use std::{borrow::Cow, collections::HashMap};

use swc_common::Span;
use swc_ecma_ast::{Decl, Expr, FnExpr, Function, Pat, Stmt, VarDeclKind};
use swc_ecma_visit::{Visit, VisitWith};

use crate::script::syntax::Scopes;

pub struct Module {
    pub items: Vec<Item>,
    pub scopes: Scopes,
    /// Whether the default export is one export among others, and not `module.exports` as a whole.
    pub has_own_default: bool,
    /// Whether the file uses `import` or `export` statements.
    pub is_esm: bool,
    /// The positions of the items that declare each name.
    declarations: HashMap<String, Vec<usize>>,
}

/// Whether the object that a file exports is split into its members.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Grain {
    /// Each member is an export of its own.
    Members,
    /// The object stays one value, as it would if it were declared in the file that uses it.
    Whole,
}

/// A made-up local name for the value that `export { … as name } from` re-exports.
pub fn passed_on(name: &str) -> String {
    format!("__reexport_{}", hex::encode(name))
}

/// One top-level declaration, statement, import or export, with the names that it refers to.
pub struct Item {
    pub role: Role,
    pub uses: Vec<Use>,
    pub span: Span,
}

/// A reference from an item to something outside it. `path` holds the members that are accessed, so that a
/// patch that calls `helpers.a()` does not depend on `helpers.b`.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Use {
    Local {
        name: String,
        path: Vec<String>,
    },
    /// `require("…")` or `import("…")` inside other code.
    Module {
        from: String,
        path: Vec<String>,
    },
    /// `exports` or `module.exports`.
    Exports {
        path: Vec<String>,
    },
    This {
        path: Vec<String>,
    },
}

/// The kind of an `Item`, with its code.
pub enum Role {
    /// One function, class or variable. It counts for the exports that reach it, or for all if it `acts`.
    Declaration {
        names: Vec<String>,
        statement: Stmt,
        acts: bool,
    },
    /// Any other top-level statement. It counts for every export.
    Statement(Stmt),
    /// `"use strict"`.
    Directive,
    /// `member` is `None` for the module as a whole; `local` is `None` for a bare import.
    Import {
        local: Option<String>,
        from: String,
        member: Option<String>,
        by_require: bool,
    },
    Export {
        slot: Slot,
        value: Box<Expr>,
    },
    ExportAll {
        from: String,
    },
    /// The constant that holds the exported object, whose members became exports of their own.
    Alias {
        local: String,
        of_default: bool,
    },
}

/// Where in a file's exports a value goes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Slot {
    Named(String),
    /// A member of `export default { … }`.
    InDefault(String),
    /// `module.exports = value`, where the value is no plain object.
    Whole,
}

/// The code of an item, for visitors.
pub enum Node<'a> {
    Statement(&'a Stmt),
    Value(&'a Expr),
}

impl<V: Visit> VisitWith<V> for Node<'_> {
    fn visit_with(&self, visitor: &mut V) {
        self.visit_children_with(visitor);
    }

    fn visit_children_with(&self, visitor: &mut V) {
        match self {
            Self::Statement(statement) => statement.visit_with(visitor),
            Self::Value(value) => value.visit_with(visitor),
        }
    }
}

impl Role {
    pub fn node(&self) -> Option<Node<'_>> {
        match self {
            Self::Declaration { statement, .. } | Self::Statement(statement) => {
                Some(Node::Statement(statement))
            }
            Self::Export { value, .. } => Some(Node::Value(value)),
            _ => None,
        }
    }

    /// Whether the item has side effects, and so may affect even the exports that do not use it.
    pub fn acts(&self) -> bool {
        matches!(
            self,
            Self::Statement(_) | Self::Declaration { acts: true, .. } | Self::Import { local: None, .. }
        )
    }

    pub fn is_var(&self) -> bool {
        matches!(self, Self::Declaration { statement: Stmt::Decl(Decl::Var(declared)), .. } if declared.kind == VarDeclKind::Var)
    }

    /// The function that the item declares or exports in place, if it is not an arrow.
    pub fn own_function(&self) -> Option<&Function> {
        let value = match self {
            Self::Declaration { statement: Stmt::Decl(Decl::Fn(declared)), .. } => {
                return Some(&declared.function);
            }
            Self::Declaration { statement: Stmt::Decl(Decl::Var(declared)), .. } => {
                declared.decls.first()?.init.as_deref()?
            }
            Self::Export { value, .. } => value,
            _ => return None,
        };
        Some(&value.unwrap_parens().as_fn_expr()?.function)
    }

    pub fn declares(&self, name: &str) -> bool {
        self.names().iter().any(|declared| declared == name)
    }

    fn names(&self) -> &[String] {
        match self {
            Self::Declaration { names, .. } => names,
            Self::Import { local: Some(local), .. } | Self::Alias { local, .. } => {
                std::slice::from_ref(local)
            }
            _ => &[],
        }
    }

    /// The value of `const name = value` or `function name() {}`.
    pub fn declared_value(&self) -> Option<Cow<'_, Expr>> {
        match self {
            Self::Declaration { statement: Stmt::Decl(Decl::Fn(declared)), .. } => {
                Some(Cow::Owned(Expr::Fn(FnExpr { ident: None, function: declared.function.clone() })))
            }
            Self::Declaration { statement: Stmt::Decl(Decl::Var(declared)), .. } => {
                let only = declared.decls.first().filter(|only| matches!(only.name, Pat::Ident(_)))?;
                Some(Cow::Borrowed(only.init.as_deref()?.unwrap_parens()))
            }
            _ => None,
        }
    }
}

impl Module {
    pub fn new(items: Vec<Item>, scopes: Scopes, has_own_default: bool, is_esm: bool) -> Self {
        let mut declarations = HashMap::<_, Vec<_>>::new();
        for (position, item) in items.iter().enumerate() {
            for name in item.role.names() {
                let positions = declarations.entry(name.clone()).or_default();
                positions.extend((positions.last() != Some(&position)).then_some(position));
            }
        }
        Self { items, scopes, has_own_default, is_esm, declarations }
    }

    /// The positions of the items that declare `name`.
    pub fn declaring(&self, name: &str) -> &[usize] {
        self.declarations.get(name).map_or(&[], Vec::as_slice)
    }

    /// The first item that declares `name`.
    pub fn declaration(&self, name: &str) -> Option<&Item> {
        Some(&self.items[*self.declaring(name).first()?])
    }

    /// Every specifier that the file imports or requires, with the span of the item that names it.
    pub fn specifiers(&self) -> impl Iterator<Item = (&str, Span)> {
        self.items.iter().flat_map(|item| {
            let stated = match &item.role {
                Role::Import { from, .. } | Role::ExportAll { from } => Some(from.as_str()),
                _ => None,
            };
            let inline = item.uses.iter().filter_map(|used| match used {
                Use::Module { from, .. } => Some(from.as_str()),
                _ => None,
            });
            stated.into_iter().chain(inline).map(|specifier| (specifier, item.span))
        })
    }

    /// Whether only running the file can tell what it exports, as with `module.exports = make()`.
    pub fn has_computed_exports(&self) -> bool {
        self.items.iter().any(|item| match &item.role {
            Role::Export { slot, value }
                if *slot == Slot::Whole || *slot == Slot::Named("default".into()) =>
            {
                let declared =
                    value.as_ident().and_then(|name| self.declaration(&name.sym)?.role.declared_value());
                !matches!(
                    declared.as_deref().unwrap_or(value),
                    Expr::Fn(_) | Expr::Arrow(_) | Expr::Lit(_) | Expr::Array(_)
                )
            }
            Role::ExportAll { .. } => true,
            // A statement may add exports, as `Object.assign(module.exports, …)` does.
            role => role.acts() && item.uses.iter().any(|used| matches!(used, Use::Exports { .. })),
        })
    }
}
