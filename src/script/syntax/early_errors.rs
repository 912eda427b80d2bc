//! Finds the syntax errors that swc's parser leaves to a later stage. mongosh would report them only after
//! earlier steps had written to the database.

use std::collections::{HashMap, HashSet};

use swc_common::{Span, SyntaxContext};
use swc_ecma_ast::*;
use swc_ecma_visit::{Visit, VisitWith};

use super::{bindings, declared_names};

pub fn first(program: &Program, global: SyntaxContext) -> Option<(Span, String)> {
    let mut finder = EarlyErrorFinder { global, ..EarlyErrorFinder::default() };
    program.visit_with(&mut finder);
    finder.found
}

#[derive(Default)]
struct EarlyErrorFinder {
    /// Marks the names that nothing declares.
    global: SyntaxContext,
    /// Each declared name, and whether it may be declared only once.
    declared: HashMap<Id, bool>,
    exported: HashSet<String>,
    found: Option<(Span, String)>,
}

impl EarlyErrorFinder {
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

impl Visit for EarlyErrorFinder {
    fn visit_var_decl(&mut self, variables: &VarDecl) {
        bindings(variables).iter().for_each(|name| self.declare(name, variables.kind != VarDeclKind::Var));
        variables.visit_children_with(self);
    }

    fn visit_param(&mut self, parameter: &Param) {
        bindings(parameter).iter().for_each(|name| self.declare(name, false));
        parameter.visit_children_with(self);
    }

    fn visit_arrow_expr(&mut self, arrow: &ArrowExpr) {
        let names = bindings(&arrow.params);
        // An arrow's parameters must differ from each other, but its body may redeclare one with `var`.
        names.iter().for_each(|name| self.declare(name, true));
        self.declared.extend(names.iter().map(|name| (name.to_id(), false)));
        arrow.visit_children_with(self);
    }

    fn visit_catch_clause(&mut self, clause: &CatchClause) {
        bindings(&clause.param).iter().for_each(|name| self.declare(name, false));
        clause.visit_children_with(self);
    }

    fn visit_assign_prop(&mut self, property: &AssignProp) {
        self.found.get_or_insert((property.span, "a property takes `:`, not `=`".into()));
    }

    fn visit_named_export(&mut self, export: &NamedExport) {
        let locals = export.specifiers.iter().filter(|_| export.src.is_none()).filter_map(|one| {
            match &one.as_named()?.orig {
                ModuleExportName::Ident(name) => Some(name),
                ModuleExportName::Str(_) => None,
            }
        });
        for name in locals.filter(|name| name.ctxt == self.global) {
            self.found.get_or_insert((name.span, format!("`{}` is exported, but not declared", name.sym)));
        }
        export.visit_children_with(self);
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
        declared_names(&export.decl).iter().for_each(|name| self.export(name, export.span));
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
