//! Syntax errors that swc's parser leaves to a later stage. Found only in mongosh, they would come
//! after earlier steps had written.

use std::collections::{HashMap, HashSet};

use swc_common::Span;
use swc_ecma_ast::*;
use swc_ecma_visit::{Visit, VisitWith};

pub fn first(program: &Program) -> Option<(Span, String)> {
    let mut finder = Finder::default();
    program.visit_with(&mut finder);
    finder.found
}

#[derive(Default)]
struct Finder {
    /// Each declared name, and whether it may be declared only once.
    declared: HashMap<Id, bool>,
    exported: HashSet<String>,
    found: Option<(Span, String)>,
}

impl Finder {
    fn declare(&mut self, name: &Ident, is_lexical: bool) {
        if self.declared.insert(name.to_id(), is_lexical).is_some_and(|was_lexical| was_lexical || is_lexical)
        {
            self.found.get_or_insert((name.span, format!("`{}` is already declared", name.sym)));
        }
    }

    fn export(&mut self, name: &str, span: Span) {
        if !self.exported.insert(name.into()) {
            self.found.get_or_insert((span, format!("`{name}` is already exported")));
        }
    }
}

impl Visit for Finder {
    fn visit_var_decl(&mut self, variables: &VarDecl) {
        super::lower::bindings(variables)
            .iter()
            .for_each(|name| self.declare(name, variables.kind != VarDeclKind::Var));
        variables.visit_children_with(self);
    }

    fn visit_fn_decl(&mut self, function: &FnDecl) {
        self.declare(&function.ident, false);
        function.visit_children_with(self);
    }

    fn visit_class_decl(&mut self, class: &ClassDecl) {
        self.declare(&class.ident, true);
        class.visit_children_with(self);
    }

    fn visit_import_specifier(&mut self, specifier: &ImportSpecifier) {
        self.declare(specifier.local(), true);
    }

    fn visit_export_decl(&mut self, export: &ExportDecl) {
        export.visit_children_with(self);
        super::lower::declared_names(&export.decl).iter().for_each(|name| self.export(name, export.span));
    }

    fn visit_export_named_specifier(&mut self, specifier: &ExportNamedSpecifier) {
        self.export(&specifier.exported.as_ref().unwrap_or(&specifier.orig).atom(), specifier.span);
    }

    fn visit_regex(&mut self, regex: &Regex) {
        if let Err(flaw) = regress::Regex::with_flags(&regex.exp, regex.flags.as_str()) {
            self.found.get_or_insert((regex.span, format!("the regular expression is invalid: {flaw}")));
        }
    }
}
