#include "policy/config/syntax.h"

#include "policy/config/mask.h"

struct place syntax_place(yaml_mark_t mark) {
    return (struct place){(uint32_t)mark.line + 1, (uint32_t)mark.column + 1};
}

bool syntax_check_directives(struct slice masked, struct faults *faults) {
    struct slice line;
    for (uint32_t number = 1; slice_cut(&masked, '\n', &line); number++) {
        if (slice_starts_with(line, SLICE("%TAG"))) {
            faults_add(faults, (struct place){number, 1}, "%%TAG directives are not used");
            return false;
        }
    }
    return true;
}

void syntax_open(yaml_parser_t *parser, struct slice masked) {
    if (!yaml_parser_initialize(parser)) {
        abort();
    }
    yaml_parser_set_encoding(parser, YAML_UTF8_ENCODING);
    yaml_parser_set_input_string(parser, (const unsigned char *)masked.data, masked.size);
}

static struct slice line_of(struct slice text, size_t number) {
    struct slice line = SLICE("");
    for (size_t i = 0; i <= number; i++) {
        slice_cut(&text, '\n', &line);
    }
    return line;
}

bool syntax_has_no_break_space(struct slice line) {
    return slice_contains_nocase(line, SLICE("\xC2\xA0"));
}

static const char *advice_for(const yaml_parser_t *parser, struct slice masked) {
    struct slice line = line_of(masked, parser->problem_mark.line);
    size_t at = mask_advance(line, 0, parser->problem_mark.column);
    char found = at < line.size ? line.data[at] : '\n';
    char before = at > 0 ? line.data[at - 1] : '\n';
    char after = at + 1 < line.size ? line.data[at + 1] : '\n';
    size_t line_before = parser->problem_mark.line - (parser->problem_mark.line > 0);
    if (syntax_has_no_break_space(line) ||
        syntax_has_no_break_space(line_of(masked, line_before))) {
        return ADVICE_FOR_NO_BREAK_SPACE;
    }
    if (slice_starts_with(line, SLICE("```"))) {
        return "remove the ``` lines around the YAML";
    }
    if (parser->context && strstr(parser->context, "alias")) {
        return ADVICE_FOR_STAR;
    }
    if (found == '\t') {
        return "indent with spaces, not tabs";
    }
    if (found == ':' && (before == ':' || after == ':')) {
        return ADVICE_FOR_IPV6;
    }
    if (strstr(parser->problem, "escape")) {
        return "put a value with a backslash in single quotes";
    }
    if (parser->context && strstr(parser->context, "quoted")) {
        return "close the quotes";
    }
    if (found != '\n' && strchr("@`%{[", found)) {
        return "put a value that holds this character in quotes";
    }
    if (found == ':') {
        return "check the indentation, and put a value that holds ': ' in quotes";
    }
    return parser->context && strstr(parser->context, "flow")
               ? "look for a missing comma or bracket"
               : "check the indentation, and that a space follows each key's ':'";
}

void syntax_report(const yaml_parser_t *parser, struct slice masked, struct faults *faults) {
    struct place place = syntax_place(parser->problem_mark);
    if (!parser->problem) {
        faults_add(faults, place, "this is not YAML");
    } else if (parser->context && parser->context_mark.line != parser->problem_mark.line) {
        faults_add(faults, place, "%s %s that starts on line %zu; %s", parser->problem,
                   parser->context, parser->context_mark.line + 1, advice_for(parser, masked));
    } else {
        faults_add(faults, place, "%s; %s", parser->problem, advice_for(parser, masked));
    }
}
