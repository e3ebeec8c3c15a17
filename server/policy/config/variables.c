#include "policy/config/variables.h"

#include <ctype.h>
#include <stdlib.h>

enum { DEFAULTS_NESTED_MAX = 8, VARIABLE_NAME_MAX = 128 };

struct expansion {
    bool use_environment;
    struct buffer *out;
    struct faults *faults;
    struct place place;
};

size_t variable_size(struct slice text) {
    size_t open = 0;
    for (size_t at = 1; at < text.size && text.data[at] != '\n' && text.data[at] != '\r'; at++) {
        open += text.data[at] == '{';
        if (text.data[at] == '}' && --open == 0) {
            return at + 1;
        }
    }
    return 0;
}

static bool fail(const struct expansion *expansion, const char *cause) {
    faults_add(expansion->faults, expansion->place, "%s", cause);
    return false;
}

static bool expand(const struct expansion *expansion, struct slice text, int depth);

/* `inside` is what stands between the braces. */
static bool expand_variable(const struct expansion *expansion, struct slice inside, int depth) {
    char name[VARIABLE_NAME_MAX + 1] = {0};
    size_t size = 0;
    for (; size < inside.size && size < VARIABLE_NAME_MAX &&
           (isalnum((unsigned char)inside.data[size]) || inside.data[size] == '_');
         size++) {
        name[size] = inside.data[size];
    }
    struct slice rest = {inside.data + size, inside.size - size};
    bool empty_is_unset = slice_starts_with(rest, SLICE(":-"));
    bool has_default = empty_is_unset || slice_starts_with(rest, SLICE("-"));
    if (size == 0 || (rest.size > 0 && !has_default)) {
        return fail(expansion, "a variable is written ${NAME} or ${NAME:-default}; for a plain "
                               "'${' write '$${'");
    }
    const char *value = getenv(name);
    if (has_default && (!value || (empty_is_unset && !value[0]))) {
        struct slice mark;
        slice_cut(&rest, '-', &mark);
        return expand(expansion, rest, depth + 1);
    }
    if (!value) {
        faults_add(expansion->faults, expansion->place,
                   "the environment has no %s; set it, or write ${%s:-} if it may be left out",
                   name, name);
        return false;
    }
    buffer_add(expansion->out, slice_of(value));
    return expansion->out->size <= VARIABLE_TEXT_MAX ||
           fail(expansion, "the variables make this value too long");
}

static bool expand(const struct expansion *expansion, struct slice text, int depth) {
    if (depth > DEFAULTS_NESTED_MAX) {
        return fail(expansion, "the defaults of these variables are nested too deeply");
    }
    for (size_t at = 0; at < text.size;) {
        struct slice rest = {text.data + at, text.size - at};
        if (rest.data[0] == '$' && slice_starts_with(rest, SLICE("$${"))) {
            buffer_add(expansion->out, SLICE("${"));
            at += 3;
            continue;
        }
        if (!variable_starts(rest)) {
            buffer_add_byte(expansion->out, text.data[at++]);
            continue;
        }
        if (!expansion->use_environment) {
            return fail(expansion, "a pushed policy cannot read the environment; push it with "
                                   "'penstock admin', which replaces ${...} first");
        }
        size_t size = variable_size(rest);
        if (size == 0) {
            return fail(expansion, "'${' has no closing '}'; for a plain '${' write '$${'");
        }
        if (!expand_variable(expansion, (struct slice){rest.data + 2, size - 3}, depth)) {
            return false;
        }
        at += size;
    }
    return true;
}

bool variables_expand(struct slice text, bool use_environment, struct buffer *out,
                      struct faults *faults, struct place place) {
    return expand(&(struct expansion){use_environment, out, faults, place}, text, 0);
}
