//! Finds the mutants of a Rust file, and writes the file with all of them in it.
//!
//! Each mutant is switched on at run time, by its number, so a reader is compiled only once.

use std::ops::Range;

use syn::spanned::Spanned;
use syn::visit::{self, Visit};
use syn::{BinOp, Expr};

/// The functions that read a field, each with the field's width in bytes. Without one, the width is
/// the last argument.
const READS: &[(&str, Option<u32>)] = &[
    ("number", None),
    ("index", None),
    ("big", None),
    ("word", Some(4)),
    ("field", Some(4)),
    ("read_u16le", Some(2)),
    ("read_u32le", Some(4)),
    ("read_u32be", Some(4)),
    ("u32_from_hilo", Some(4)),
    ("u64_from_hilo", Some(8)),
];

#[derive(Clone, Debug, PartialEq)]
pub enum Change {
    /// The operator is replaced by this one, which gives this expression.
    Operator(&'static str, String),
    /// A condition always has this value.
    Forced(bool),
    /// A field, or a product, keeps only this many bits.
    Narrowed(u32),
    /// A field of this many bits is negative if its highest is set.
    Signed(u32),
}

impl std::fmt::Display for Change {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Operator(operator, _) => write!(f, "with {operator}"),
            Self::Forced(value) => write!(f, "always {value}"),
            Self::Narrowed(bits) => write!(f, "in {bits} bits"),
            Self::Signed(bits) => write!(f, "as i{bits}"),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Mutant {
    /// The bytes of the expression in its file.
    pub range: Range<usize>,
    pub line: usize,
    pub function: String,
    pub change: Change,
}

/// Every mutant, with those of an expression before those of its parts.
pub fn find(text: &str) -> syn::Result<Vec<Mutant>> {
    let mut finder = Finder { text, function: None, found: Vec::new() };
    finder.visit_file(&syn::parse_file(text)?);
    finder.found.sort_by_key(|it| (it.range.start, std::cmp::Reverse(it.range.end)));
    Ok(finder.found)
}

struct Finder<'a> {
    text: &'a str,
    /// There is none outside a function, and in a `const` one.
    function: Option<String>,
    found: Vec<Mutant>,
}

fn other_operators(operator: &BinOp) -> &'static [&'static str] {
    match operator {
        BinOp::Add(_) => &["-"],
        BinOp::Sub(_) => &["+"],
        BinOp::Mul(_) | BinOp::Rem(_) => &["/"],
        BinOp::Div(_) => &["*"],
        BinOp::Shl(_) => &[">>"],
        BinOp::Shr(_) => &["<<"],
        BinOp::BitAnd(_) | BinOp::BitXor(_) => &["|"],
        BinOp::BitOr(_) => &["&"],
        BinOp::And(_) => &["||"],
        BinOp::Or(_) => &["&&"],
        BinOp::Eq(_) => &["!="],
        BinOp::Ne(_) => &["=="],
        BinOp::Lt(_) => &["<=", ">"],
        BinOp::Le(_) => &["<", ">"],
        BinOp::Gt(_) => &[">=", "<"],
        BinOp::Ge(_) => &[">", "<"],
        BinOp::AddAssign(_) => &["-="],
        BinOp::SubAssign(_) => &["+="],
        BinOp::BitOrAssign(_) => &["&="],
        BinOp::BitAndAssign(_) | BinOp::BitXorAssign(_) => &["|="],
        _ => &[],
    }
}

/// The value of a condition that only asks whether the small reader makes one of its mistakes.
fn known(expression: &Expr) -> Option<bool> {
    match expression {
        Expr::MethodCall(call) if call.method == "makes" => Some(false),
        Expr::Paren(inner) => known(&inner.expr),
        Expr::Unary(unary) => known(&unary.expr).map(|value| !value),
        Expr::Binary(binary) => {
            let decisive = match binary.op {
                BinOp::And(_) => false,
                BinOp::Or(_) => true,
                _ => return None,
            };
            let sides = [known(&binary.left), known(&binary.right)];
            if sides.contains(&Some(decisive)) { Some(decisive) } else { sides[0].and(sides[1]) }
        }
        _ => None,
    }
}

fn binds(expression: &Expr) -> bool {
    match expression {
        Expr::Binary(binary) => binds(&binary.left) || binds(&binary.right),
        other => matches!(other, Expr::Let(_)),
    }
}

impl Finder<'_> {
    fn add(&mut self, expression: &Expr, change: Change) {
        let (range, line) = (expression.span().byte_range(), expression.span().start().line);
        self.found.extend(self.function.clone().map(|function| Mutant {
            range,
            line,
            function,
            change,
        }));
    }

    fn add_branch(&mut self, condition: &Expr) {
        if known(condition).is_none() && !binds(condition) {
            [true, false].into_iter().for_each(|it| self.add(condition, Change::Forced(it)));
        }
    }

    fn add_read(&mut self, call: &Expr, name: &syn::Ident, last: Option<&Expr>) {
        let given = || self.text[last?.span().byte_range()].parse().ok();
        let width =
            READS.iter().find(|(known, _)| name == known).and_then(|(_, it)| it.or_else(given));
        let Some(bits) = width.map(|bytes| 8 * bytes) else { return };
        [8, 16, 32]
            .into_iter()
            .filter(|&it| it < bits)
            .for_each(|it| self.add(call, Change::Narrowed(it)));
        self.add(call, Change::Signed(bits.min(32)));
    }

    fn in_function(&mut self, signature: &syn::Signature, body: &syn::Block) {
        let own = signature.constness.is_none().then(|| signature.ident.to_string());
        let outer = std::mem::replace(&mut self.function, own);
        self.visit_block(body);
        self.function = outer;
    }
}

impl<'ast> Visit<'ast> for Finder<'_> {
    fn visit_item_fn(&mut self, item: &'ast syn::ItemFn) {
        self.in_function(&item.sig, &item.block);
    }

    fn visit_impl_item_fn(&mut self, item: &'ast syn::ImplItemFn) {
        self.in_function(&item.sig, &item.block);
    }

    fn visit_item_mod(&mut self, item: &'ast syn::ItemMod) {
        if item.ident != "tests" {
            visit::visit_item_mod(self, item);
        }
    }

    fn visit_item_const(&mut self, _: &'ast syn::ItemConst) {}

    fn visit_arm(&mut self, arm: &'ast syn::Arm) {
        arm.guard.iter().for_each(|(_, guard)| self.add_branch(guard));
        visit::visit_arm(self, arm);
    }

    fn visit_expr(&mut self, expression: &'ast Expr) {
        match expression {
            _ if known(expression).is_some() => return,
            Expr::MethodCall(call) if call.method == "pick" => {
                return self.visit_expr(&call.args[2]);
            }
            Expr::If(branch) => self.add_branch(&branch.cond),
            Expr::Match(choice) => {
                let is_bool = |arm: &syn::Arm| {
                    matches!(&self.text[arm.pat.span().byte_range()], "true" | "false")
                };
                if choice.arms.iter().all(is_bool) {
                    self.add_branch(&choice.expr);
                }
            }
            Expr::MethodCall(call) if call.method == "then" || call.method == "then_some" => {
                self.add_branch(&call.receiver);
            }
            Expr::MethodCall(call) if call.method == "checked_mul" => {
                self.add(expression, Change::Narrowed(32))
            }
            Expr::MethodCall(call) => self.add_read(expression, &call.method, call.args.last()),
            Expr::Call(call) => {
                if let Expr::Path(path) = &*call.func
                    && let Some(name) = path.path.get_ident()
                {
                    self.add_read(expression, name, call.args.last());
                }
            }
            Expr::Binary(binary)
                if !binds(expression) && known(&binary.left).or(known(&binary.right)).is_none() =>
            {
                let [left, right] =
                    [&binary.left, &binary.right].map(|it| &self.text[it.span().byte_range()]);
                if matches!(binary.op, BinOp::Mul(_)) {
                    self.add(expression, Change::Narrowed(32));
                }
                for operator in other_operators(&binary.op) {
                    self.add(
                        expression,
                        Change::Operator(operator, format!("({left}) {operator} ({right})")),
                    );
                }
            }
            _ => {}
        }
        visit::visit_expr(self, expression);
    }
}

/// A file with its mutants in it.
#[derive(Default)]
pub struct Rewritten {
    pub text: String,
    /// The bytes of `text` that each mutant's switch encloses, with its number.
    pub places: Vec<(Range<usize>, usize)>,
}

/// `mutants` are in the order of [`find`], each with its number.
pub fn rewrite(text: &str, mutants: &[(usize, &Mutant)]) -> Rewritten {
    let mut out = Rewritten::default();
    out.add(text, 0..text.len(), &mut mutants.iter().peekable());
    out
}

impl Rewritten {
    fn add<'a>(
        &mut self,
        text: &str,
        Range { mut start, end }: Range<usize>,
        mutants: &mut std::iter::Peekable<impl Iterator<Item = &'a (usize, &'a Mutant)>>,
    ) {
        while let Some((id, mutant)) = mutants.next_if(|(_, it)| it.range.start < end) {
            self.text += &text[start..mutant.range.start];
            let (before, after) = match &mutant.change {
                Change::Operator(_, other) => {
                    (format!("(if ::switch::is_on({id}) {{ {other} }} else {{ "), " })")
                }
                Change::Forced(value) => (format!("::switch::forced({id}, {value}, "), ")"),
                Change::Narrowed(bits) => (format!("::switch::narrowed({id}, {bits}, "), ")"),
                Change::Signed(bits) => (format!("::switch::signed({id}, {bits}, "), ")"),
            };
            let first = self.text.len();
            self.text += &before;
            self.add(text, mutant.range.clone(), mutants);
            self.text += after;
            self.places.push((first..self.text.len(), *id));
            start = mutant.range.end;
        }
        self.text += &text[start..end];
    }

    /// The innermost mutant around some bytes, which the compiler's error there is taken to be about.
    pub fn mutant_around(&self, bytes: Range<usize>) -> Option<usize> {
        let encloses = |place: &Range<usize>| place.start <= bytes.start && bytes.end <= place.end;
        let strictly = self.places.iter().find(|(place, _)| encloses(place) && *place != bytes);
        strictly.or_else(|| self.places.iter().find(|(place, _)| encloses(place))).map(|it| it.1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mutants_nest_and_leave_the_switches_of_mistakes_alone() {
        let text =
            "fn f() { if index(b, 0, 2) == 1 || self.makes(m) { self.pick(m, a + 1, a - 1) } }";
        let found = find(text).unwrap();
        let changes = Vec::from_iter(found.iter().map(|it| it.change.to_string()));
        assert_eq!(
            changes,
            ["always true", "always false", "with !=", "in 8 bits", "as i16", "with +"]
        );
        let chosen = [(2, &found[2]), (3, &found[3])];
        let expected = "if (if ::switch::is_on(2) { (index(b, 0, 2)) != (1) } \
            else { ::switch::narrowed(3, 8, index(b, 0, 2)) == 1 }) ||";
        assert!(rewrite(text, &chosen).text.contains(expected));
    }
}
