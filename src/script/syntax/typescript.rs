//! Compiles TypeScript to JavaScript, following the compiler options that change what a program does.

use swc_common::{DUMMY_SP, Mark, Span, util::take::Take};
use swc_ecma_ast::*;
use swc_ecma_transforms_base::{
    fixer::fixer,
    helpers::{HELPERS, Helpers, inject_helpers},
    hygiene::{self, hygiene_with_config},
    resolver,
};
use swc_ecma_transforms_proposal::{decorator_2023_11::decorator_2023_11, decorators};
use swc_ecma_transforms_typescript::typescript;
use swc_ecma_visit::{Visit, VisitMut, VisitMutWith, VisitWith};

use crate::{error::Result, text::Place};

/// The compiler options that change what a program does. The default only strips the types.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Dialect {
    pub decorators: Decorators,
    /// `useDefineForClassFields` is off: a field is an assignment, and without a value it is nothing.
    pub assigns_fields: bool,
    /// `verbatimModuleSyntax`: an import that nothing uses still loads its file.
    pub keeps_imports: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Decorators {
    /// Decorators stay as written, for code that is analyzed and not run.
    #[default]
    AsWritten,
    Standard,
    Experimental {
        metadata: bool,
    },
}

/// The name and source of the function that replaces swc's metadata helper. swc sees one file at a time, so
/// for an imported enum it records the enum itself, whereas tsc records the type of its members.
pub const METADATA: (&str, &str) = (
    "__miriMetadata",
    "function __miriMetadata(key, value) {
  const typeOf = (type) => {
    if (typeof type !== 'object' || type === null) return type;
    return Object.values(type).some((member) => typeof member === 'number') ? Number : String;
  };
  return Reflect.metadata?.(key, Array.isArray(value) ? value.map(typeOf) : typeOf(value));
}",
);

pub(super) fn lower(program: &mut Program, dialect: Dialect) {
    let (global, top) = (Mark::new(), Mark::new());
    let strip = typescript(
        swc_ecma_transforms_typescript::Config {
            verbatim_module_syntax: dialect.keeps_imports,
            ..Default::default()
        },
        global,
        top,
    );
    program.mutate(resolver(global, top, true));
    if dialect.decorators == Decorators::AsWritten || first_decorator(program).is_none() {
        // swc's hygiene pass is skipped, since it could rename a variable of `up` because of a name in
        // `down`.
        program.mutate(strip);
    } else {
        HELPERS.set(&Helpers::new(false), || {
            match dialect.decorators {
                Decorators::Experimental { metadata } => program.mutate(decorators(decorators::Config {
                    legacy: true,
                    emit_metadata: metadata,
                    use_define_for_class_fields: !dialect.assigns_fields,
                })),
                _ => program.mutate(decorator_2023_11()),
            }
            program.visit_mut_with(&mut UseOwnMetadata);
            let names = hygiene::Config { keep_class_names: true, top_level_mark: top, ignore_eval: false };
            program.mutate((strip, inject_helpers(global), hygiene_with_config(names)));
        });
    }
    if dialect.assigns_fields {
        program.visit_mut_with(&mut AssignFields);
    }
    program.mutate(fixer(None));
}

pub fn first_decorator(node: &impl VisitWith<FirstDecorator>) -> Option<Span> {
    let mut first = FirstDecorator(None);
    node.visit_with(&mut first);
    first.0
}

/// Refuses decorators in code that mongosh runs. Their meaning depends on `tsconfig.json`, which a record
/// does not keep.
pub fn refuse_decorators(file: &str, text: &str, first: Option<Span>) -> Result<()> {
    first.map_or(Ok(()), |span| {
        Err(Place::new(file, text, super::offset(span))
            .error("mongosh cannot run decorators")
            .with_hint("use the class from a package, or in a driver-style script"))
    })
}

pub struct FirstDecorator(Option<Span>);

impl Visit for FirstDecorator {
    fn visit_decorator(&mut self, decorator: &Decorator) {
        self.0.get_or_insert(decorator.span);
    }
}

struct UseOwnMetadata;

impl VisitMut for UseOwnMetadata {
    fn visit_mut_ident(&mut self, name: &mut Ident) {
        if name.sym == "_ts_metadata" && name.span.is_dummy() {
            *name = Ident::new_no_ctxt(METADATA.0.into(), DUMMY_SP);
        }
    }
}

/// `a = value` becomes `#a = (this.a = value)`, which runs at the same moment and in the same scope.
struct AssignFields;

impl VisitMut for AssignFields {
    fn visit_mut_class(&mut self, class: &mut Class) {
        class.visit_mut_children_with(self);
        class.body.retain(|member| member.as_class_prop().is_none_or(|field| field.value.is_some()));
        for (position, member) in class.body.iter_mut().enumerate() {
            let ClassMember::ClassProp(ClassProp { key, value: Some(value), is_static, .. }) = member else {
                continue;
            };
            let this = Box::new(ThisExpr { span: DUMMY_SP }.into());
            let target = MemberExpr { span: DUMMY_SP, obj: this, prop: key.take().into() };
            let assignment =
                AssignExpr { span: DUMMY_SP, op: op!("="), left: target.into(), right: value.take() };
            *member = ClassMember::PrivateProp(PrivateProp {
                key: PrivateName { span: DUMMY_SP, name: format!("__field{position}").into() },
                value: Some(assignment.into()),
                is_static: *is_static,
                ..Default::default()
            });
        }
    }
}
