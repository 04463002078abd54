"""Makes opaque to sqlglot what it would translate: function names, types, rare operators and literals.

Each becomes a name that sqlglot does not know, and so hands back as it was. Words that are no operand are
*glued* to their neighbours with `||`, which `unglue` takes out of the rendered text again.
"""

import re

from sqlglot import exp
from sqlglot.tokenizer_core import Token, TokenType

from ivm.quoting import fold

# A query holds no NUL, so nothing of the user's looks like these.
_NAME = "\0name "
_TEXT = "\0text "
_GLUE = "\0glue"

_CASTS = ("CAST", "TRY_CAST")
_NOT_FUNCTIONS = (*_CASTS, "ANY", "ALL", "EXISTS", "COLUMNS", "IN", "OVER", "FOR")
_WORD = re.compile(r"[^\W\d][\w$]*")
_NAME_TEXT = r'(?:"(?:[^"]|"")*"|[^\s",:()]+)'
#: DuckDB prints a space on both sides of a binary operator.
_INFIX = re.compile(r"(?<= )(?!(?:[-+*/%=<>]|//|<=|>=|!=|:=|=>|\|\|) )[-+*/%=<>^~!@&|]+(?= )")
_PREFIX = re.compile(rf"(?<=\()(?:lambda {_NAME_TEXT}(?:, {_NAME_TEXT})*:|DISTINCT(?= ))")
_SUFFIX = re.compile(r"IS NOT NULL|(?:IGNORE|RESPECT) NULLS")
_OPERAND = re.compile(r"[xXbB]'\w*'|ARRAY(?=\[)|(?<![\w\")\]])\.\d[\d_]*(?:[eE][-+]?\d+)?|\d+_[\d_.]*")
_UNARY = re.compile(r"(?<=\()[+@](?=\()")
_OF_CLOCK = ("current_date", "current_time", "current_timestamp", "localtime", "localtimestamp")
_OF_SESSION = ("current_catalog", "current_role", "current_schema", "current_user", "session_user", "user")
#: Calls that need no parentheses, unless a column has the name.
BARE_CALLS = frozenset(_OF_CLOCK + _OF_SESSION)


def make_opaque(tokens: list[Token], sql: str) -> list[Token]:
    """The tokens of a text that DuckDB printed, as sqlglot is to see them."""
    result: list[Token] = []
    in_cast: list[bool] = []
    done = 0
    for index, token in enumerate(tokens):
        if token.start < done:
            continue
        if result and result[-1].token_type == TokenType.ALIAS and in_cast and in_cast[-1]:
            done = _closing(tokens, index).start
            result.append(_hidden(token, _TEXT + sql[token.start : done]))
            continue
        if token.token_type == TokenType.L_PAREN:
            in_cast.append(index > 0 and sql[tokens[index - 1].start : token.start] in _CASTS)
        elif token.token_type == TokenType.R_PAREN:
            in_cast.pop()
        replacement, done = _replace(token, sql)
        result += replacement
    return result


def restore_names(tree: exp.Expr) -> None:
    """Give the hidden names of a parsed tree their own text back."""
    for node in list(tree.find_all(exp.Identifier, exp.DataType)):
        if isinstance(node, exp.DataType):
            kind = node.args.get("kind")
            text = kind.name if isinstance(kind, exp.Expr) else str(kind)
            if text.startswith(_TEXT):
                node.set("kind", exp.Var(this=text.removeprefix(_TEXT)))
        elif node.name.startswith(_TEXT):
            whole = node.parent if isinstance(node.parent, exp.Column) else node
            whole.replace(exp.Var(this=node.name.removeprefix(_TEXT)))
        elif node.name.startswith(_NAME):
            text = node.name.removeprefix(_NAME)
            node.set("quoted", text.startswith('"'))
            node.set("this", _unquote(text))


def unglue(sql: str) -> str:
    return sql.replace(f" || {_GLUE}", " ").replace(f"{_GLUE} || ", " ")


def prefix(node: exp.Expr) -> str:
    """The words glued before an expression, such as DISTINCT or `lambda x:`."""
    while isinstance(node, exp.DPipe):
        node = node.this
    return node.name.removesuffix(_GLUE) if isinstance(node, exp.Var) and node.name.endswith(_GLUE) else ""


def lambda_parameters(node: exp.Expr) -> set[str]:
    """The folded names that a node binds, if it is a lambda."""
    words = prefix(node)
    return {fold(_unquote(name)) for name in re.findall(_NAME_TEXT, words)[1:]} if words else set()


def is_name(token: Token) -> bool:
    if token.token_type == TokenType.IDENTIFIER:
        return True
    return token.token_type != TokenType.STRING and bool(_WORD.fullmatch(token.text))


def _replace(token: Token, sql: str) -> tuple[list[Token], int]:
    """What stands for the text that starts at this token, and where that text ends."""
    glue = Token(TokenType.DPIPE, "||", token.line, token.col, token.start, token.end)
    if match := _INFIX.match(sql, token.start):
        return [glue, _hidden(token, _TEXT + _GLUE + match[0] + _GLUE), glue], match.end()
    if match := _PREFIX.match(sql, token.start):
        return [_hidden(token, _TEXT + match[0] + _GLUE), glue], match.end()
    if match := _SUFFIX.match(sql, token.start):
        return [glue, _hidden(token, _TEXT + _GLUE + match[0])], match.end()
    if match := _OPERAND.match(sql, token.start):
        return [_hidden(token, _TEXT + match[0])], match.end()
    end = token.end + 1
    text = sql[token.start : end]
    is_call = is_name(token) and sql[end : end + 1] == "(" and text not in _NOT_FUNCTIONS
    if is_call or fold(text) in BARE_CALLS or _UNARY.match(sql, token.start):
        return [_hidden(token, _NAME + text)], end
    return [token], end


def _closing(tokens: list[Token], index: int) -> Token:
    """The parenthesis that closes the one that is open at this position."""
    depth = 1
    while depth:
        kind = tokens[index].token_type
        depth += (kind == TokenType.L_PAREN) - (kind == TokenType.R_PAREN)
        index += 1
    return tokens[index - 1]


def _hidden(token: Token, text: str) -> Token:
    return Token(TokenType.IDENTIFIER, text, token.line, token.col, token.start, token.end)


def _unquote(text: str) -> str:
    return text[1:-1].replace('""', '"') if text.startswith('"') else text
