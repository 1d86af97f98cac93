//! Reads a crate's source files, and collects the paths that each module names.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use proc_macro2::{Spacing, Span, TokenStream, TokenTree};
use syn::visit::{self, Visit};
use syn::{Attribute, Expr, ExprLit, Item, ItemMod, Lit, Meta, UseTree};

/// The segments of a path. For a module's own path they start below the crate's root.
pub type Segments = Vec<String>;
pub type Modules = BTreeMap<Segments, Module>;
/// Returns a file's text, if there is such a file.
pub type Reader<'a> = &'a dyn Fn(&Path) -> Option<String>;

#[derive(Default)]
pub struct Module {
    pub file: PathBuf,
    /// The names of the items that it defines, other than modules.
    pub items: Vec<String>,
    /// Each name that a `use` brings in, with its path as written.
    pub imports: Vec<(String, Segments)>,
    /// The path of each `use path::*`.
    pub globs: Vec<Segments>,
    /// Each path that counts as a dependency, with its line.
    pub references: Vec<(Segments, usize)>,
}

pub fn modules(root: &Path, read: Reader) -> Result<Modules> {
    let mut loader = Loader { read, modules: Modules::new() };
    loader.load_file(Vec::new(), root, folder_of(root))?;
    Ok(loader.modules)
}

struct Loader<'a> {
    read: Reader<'a>,
    modules: Modules,
}

impl Loader<'_> {
    /// `folder` has the files of the module's children.
    fn load_file(&mut self, name: Segments, file: &Path, folder: &Path) -> Result<()> {
        let text = (self.read)(file).with_context(|| format!("cannot read {}", file.display()))?;
        let parsed =
            syn::parse_file(&text).with_context(|| format!("cannot parse {}", file.display()))?;
        self.load_items(name, &parsed.items, file, folder)
    }

    fn load_items(
        &mut self,
        name: Segments,
        items: &[Item],
        file: &Path,
        folder: &Path,
    ) -> Result<()> {
        let mut module = Module { file: file.to_owned(), ..Module::default() };
        for item in items {
            match item {
                Item::Mod(child) if is_for_tests(&child.attrs) => {}
                Item::Mod(child) => self.load_child(&name, child, file, folder)?,
                item => {
                    module.items.extend(name_of(item));
                    module.visit_item(item);
                }
            }
        }
        self.modules.insert(name, module);
        Ok(())
    }

    fn load_child(
        &mut self,
        parent: &[String],
        child: &ItemMod,
        file: &Path,
        folder: &Path,
    ) -> Result<()> {
        let folder = folder.join(child.ident.to_string());
        let name = [parent, &[child.ident.to_string()]].concat();
        if let Some((_, items)) = &child.content {
            self.load_items(name, items, file, &folder)
        } else if let Some(path) = child.attrs.iter().find_map(path_attribute) {
            let file = folder_of(file).join(path);
            self.load_file(name, &file, folder_of(&file))
        } else {
            let flat = folder.with_extension("rs");
            let file = if (self.read)(&flat).is_some() { flat } else { folder.join("mod.rs") };
            self.load_file(name, &file, &folder)
        }
    }
}

impl Module {
    fn refer(&mut self, path: Segments, span: Span) {
        self.references.push((path, span.start().line));
    }

    fn add_use(&mut self, prefix: &[String], tree: &UseTree) {
        let extended = |name: &syn::Ident| match name == "self" && !prefix.is_empty() {
            true => prefix.to_vec(),
            false => [prefix, &[name.to_string()]].concat(),
        };
        match tree {
            UseTree::Path(step) => self.add_use(&extended(&step.ident), &step.tree),
            UseTree::Group(group) => group.items.iter().for_each(|tree| self.add_use(prefix, tree)),
            UseTree::Name(syn::UseName { ident }) => {
                let path = extended(ident);
                self.imports.extend(path.last().map(|name| (name.clone(), path.clone())));
                self.refer(path, ident.span());
            }
            UseTree::Rename(syn::UseRename { ident, rename, .. }) => {
                self.imports.push((rename.to_string(), extended(ident)));
                self.refer(extended(ident), ident.span());
            }
            UseTree::Glob(glob) => {
                self.globs.push(prefix.to_vec());
                self.refer(prefix.to_vec(), glob.star_token.span);
            }
        }
    }

    /// Finds paths in the arguments of a macro or an attribute, which `syn` leaves unparsed.
    fn scan(&mut self, tokens: TokenStream) {
        let tokens = Vec::from_iter(tokens);
        let mut rest = tokens.as_slice();
        while let [first, tail @ ..] = rest {
            rest = tail;
            match first {
                TokenTree::Group(group) => self.scan(group.stream()),
                TokenTree::Ident(start) => {
                    let mut path = vec![start.to_string()];
                    while let [
                        TokenTree::Punct(one),
                        TokenTree::Punct(two),
                        TokenTree::Ident(next),
                        tail @ ..,
                    ] = rest
                        && (one.as_char(), one.spacing(), two.as_char())
                            == (':', Spacing::Joint, ':')
                    {
                        path.push(next.to_string());
                        rest = tail;
                    }
                    if path.len() > 1 {
                        self.refer(path, start.span());
                    }
                }
                _ => {}
            }
        }
    }
}

impl Visit<'_> for Module {
    fn visit_item(&mut self, item: &Item) {
        if !is_for_tests(attributes_of(item)) {
            visit::visit_item(self, item);
        }
    }

    fn visit_impl_item_fn(&mut self, method: &syn::ImplItemFn) {
        if !is_for_tests(&method.attrs) {
            visit::visit_impl_item_fn(self, method);
        }
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        let before = self.references.len();
        self.add_use(&[], &item.tree);
        if matches!(item.vis, syn::Visibility::Public(_)) && has(&item.attrs, "doc", "hidden") {
            self.references.truncate(before);
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        if let (None, Some(first)) = (&path.leading_colon, path.segments.first()) {
            let segments = path.segments.iter().map(|segment| segment.ident.to_string());
            self.refer(segments.collect(), first.ident.span());
        }
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        self.scan(call.tokens.clone());
    }

    fn visit_meta_list(&mut self, list: &syn::MetaList) {
        self.scan(list.tokens.clone());
        // serde takes paths in strings, as in `with = "crate::hex"`.
        if list.path.is_ident("serde") {
            for token in list.tokens.clone() {
                if let Ok(text) = syn::parse2::<syn::LitStr>(token.into())
                    && text.value().contains("::")
                {
                    self.refer(text.value().split("::").map(str::to_owned).collect(), text.span());
                }
            }
        }
    }
}

fn folder_of(file: &Path) -> &Path {
    file.parent().unwrap_or(Path::new(""))
}

fn is_for_tests(attributes: &[Attribute]) -> bool {
    has(attributes, "cfg", "test")
}

/// Whether one of the attributes is `#[name(argument)]`.
fn has(attributes: &[Attribute], name: &str, argument: &str) -> bool {
    let mut named = attributes.iter().filter(|attribute| attribute.path().is_ident(name));
    named.any(|attribute| attribute.parse_args::<syn::Ident>().is_ok_and(|word| word == argument))
}

fn path_attribute(attribute: &Attribute) -> Option<String> {
    let Meta::NameValue(pair) = &attribute.meta else { return None };
    let Expr::Lit(ExprLit { lit: Lit::Str(text), .. }) = &pair.value else { return None };
    pair.path.is_ident("path").then(|| text.value())
}

fn attributes_of(item: &Item) -> &[Attribute] {
    match item {
        Item::Const(item) => &item.attrs,
        Item::Enum(item) => &item.attrs,
        Item::Fn(item) => &item.attrs,
        Item::Impl(item) => &item.attrs,
        Item::Macro(item) => &item.attrs,
        Item::Static(item) => &item.attrs,
        Item::Struct(item) => &item.attrs,
        Item::Trait(item) => &item.attrs,
        Item::Type(item) => &item.attrs,
        Item::Use(item) => &item.attrs,
        _ => &[],
    }
}

fn name_of(item: &Item) -> Option<String> {
    let name = match item {
        Item::Const(item) => &item.ident,
        Item::Enum(item) => &item.ident,
        Item::Fn(item) => &item.sig.ident,
        Item::Static(item) => &item.ident,
        Item::Struct(item) => &item.ident,
        Item::Trait(item) => &item.ident,
        Item::Type(item) => &item.ident,
        _ => return None,
    };
    Some(name.to_string())
}
