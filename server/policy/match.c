#include "policy/match.h"

#include "base/escape.h"
#include "policy/request/clean.h"

static bool holds_byte(struct slice text, char byte) {
    return text.size > 0 && memchr(text.data, byte, text.size);
}

static bool is_address_glob(struct slice text) {
    for (size_t i = 0; i < text.size; i++) {
        if (ascii_hex_value(text.data[i]) < 0 && !holds_byte(SLICE(".:*"), text.data[i])) {
            return false;
        }
    }
    return holds_byte(text, '*');
}

static const char *compile_address(struct pattern *pattern, struct slice typed,
                                   struct arena *arena) {
    pattern->text = clean_lower(slice_trim(typed), arena);
    if (address_range_parse(typed, &pattern->range)) {
        pattern->kind = PATTERN_RANGE;
        return NULL;
    }
    return is_address_glob(pattern->text) ? NULL
                                          : "expected an address or a range such as 10.0.0.0/8";
}

static const char *compile_path(struct pattern *pattern, struct slice typed, struct arena *arena) {
    if (holds_byte(typed, '?')) {
        return "a path is matched without its query, so it cannot hold '?'";
    }
    if (slice_starts_with(typed, SLICE("^"))) {
        return "a path is no regular expression; '*' stands for any run of characters";
    }
    pattern->typed = clean_lower(typed, arena);
    if (slice_starts_with(typed, SLICE("*")) && slice_starts_with(pattern->text, SLICE("/*"))) {
        pattern->text = slice_from(pattern->text, 1);
    }
    return NULL;
}

/* "4xx" and "400-499", as other programs write them, would never match. */
static const char *check_status(struct slice text) {
    bool is_class = text.size == 3 && ascii_lower(text.data[2]) == 'x';
    bool is_span = text.size == 7 && text.data[3] == '-';
    return (is_class || is_span) && ascii_is_digit(text.data[0])
               ? "write a status such as 404, or a class of them as 4*"
               : NULL;
}

const char *pattern_compile(struct pattern *pattern, enum field field, struct slice typed,
                            struct arena *arena) {
    struct slice text = request_clean_value(field, typed, arena);
    *pattern = (struct pattern){holds_byte(text, '*') ? PATTERN_GLOB : PATTERN_TEXT, text};
    if (field == FIELD_IP) {
        return compile_address(pattern, typed, arena);
    }
    if (field == FIELD_STATUS) {
        return check_status(text);
    }
    return field == FIELD_PATH ? compile_path(pattern, typed, arena) : NULL;
}

/* The first place of each piece leaves the most room for the rest, so nothing is tried twice. */
static bool glob_matches(struct slice glob, struct slice text) {
    struct slice piece;
    if (!slice_cut(&glob, '*', &piece)) {
        return slice_equal(piece, text);
    }
    if (!slice_starts_with(text, piece)) {
        return false;
    }
    text = slice_from(text, piece.size);
    while (slice_cut(&glob, '*', &piece)) {
        const char *found = memmem(text.data, text.size, piece.data, piece.size);
        if (!found) {
            return false;
        }
        text = slice_from(text, (size_t)(found - text.data) + piece.size);
    }
    return slice_ends_with(text, piece);
}

/* One `match` or `unless`, tried on one request. */
struct trial {
    const struct request *request;
    const struct list_source *lists;
    struct list_hit *hit;
    bool exempts;
    /* What a condition on `status` or `event` is taken to give. */
    enum { STAGE_AS_IS, STAGE_HOLDS, STAGE_FAILS } stage;
};

static bool find_long_value(const struct trial *trial, size_t list, const struct list_query *query,
                            struct buffer *entry) {
    struct finding finding = {query->text.data, FINDING_LIST_ENTRY, list};
    const struct finding *known = findings_recall(trial->request->findings, finding);
    if (!known) {
        struct buffer found = {0};
        if (trial->lists->find(trial->lists->context, list, query, &found)) {
            finding.answer = buffer_slice(&found);
        }
        known = findings_keep(trial->request->findings, finding);
        buffer_free(&found);
    }
    if (entry) {
        buffer_add(entry, known->answer);
    }
    return known->answer.data != NULL;
}

static bool list_holds(const struct trial *trial, const struct condition *condition, size_t list,
                       const struct list_query *query) {
    struct list_hit *hit = trial->hit && !trial->hit->found ? trial->hit : NULL;
    if (hit) {
        hit->entry.size = 0;
    }
    struct buffer *entry = hit ? &hit->entry : NULL;
    bool found = findings_cover(trial->request->findings, query->text)
                     ? find_long_value(trial, list, query, entry)
                     : trial->lists->find(trial->lists->context, list, query, entry);
    if (found && hit) {
        hit->found = true;
        hit->list = list;
        hit->name = &condition->name;
    }
    return found;
}

static bool pattern_holds(const struct trial *trial, const struct condition *condition,
                          const struct pattern *pattern, const struct list_query *value) {
    switch (pattern->kind) {
    case PATTERN_TEXT:
        return slice_equal(pattern->text, value->text);
    case PATTERN_GLOB:
        return glob_matches(pattern->text, value->text);
    case PATTERN_RANGE:
        return value->address && address_range_contains(&pattern->range, value->address);
    default:
        return list_holds(trial, condition, pattern->list, value);
    }
}

static bool value_matches(const struct trial *trial, const struct condition *condition) {
    enum field field = condition->name.field;
    struct list_query value = {request_value(trial->request, &condition->name),
                               field == FIELD_IP ? &trial->request->client : NULL,
                               field_ignores_case(field)};
    for (size_t i = 0; value.text.data && i < condition->count; i++) {
        if (pattern_holds(trial, condition, &condition->patterns[i], &value)) {
            return true;
        }
    }
    return false;
}

/* The app may read "/login/../health" otherwise than we do, so that alone earns no exemption.
 * Nor does a path that was cut, as its end is not known. */
static bool sent_path_matches(const struct trial *trial, const struct condition *condition) {
    struct list_query sent = {trial->request->path_as_sent_lower, NULL, true};
    for (size_t i = 0; sent.text.size < REQUEST_VALUE_MAX && i < condition->count; i++) {
        const struct pattern *pattern = &condition->patterns[i];
        if (pattern_holds(trial, condition, pattern, &sent) ||
            (pattern->typed.data && glob_matches(pattern->typed, sent.text))) {
            return true;
        }
    }
    return false;
}

static bool condition_holds(const struct trial *trial, const struct condition *condition) {
    enum field field = condition->name.field;
    if (trial->stage != STAGE_AS_IS && (field == FIELD_STATUS || field == FIELD_EVENT)) {
        return trial->stage == STAGE_HOLDS;
    }
    return value_matches(trial, condition) &&
           (field != FIELD_PATH || !trial->exempts || sent_path_matches(trial, condition));
}

static const struct condition *first_failure(const struct trial *trial,
                                             const struct clause *clause) {
    for (size_t i = 0; i < clause->count; i++) {
        if (!condition_holds(trial, &clause->conditions[i])) {
            return &clause->conditions[i];
        }
    }
    return NULL;
}

static void forget_hit(struct list_hit *hit) {
    if (hit) {
        hit->found = false;
        hit->entry.size = 0;
    }
}

static const struct clause *holding_clause(const struct trial *trial, const struct match *match) {
    for (size_t i = 0; i < match->count; i++) {
        if (!first_failure(trial, &match->clauses[i])) {
            return &match->clauses[i];
        }
        forget_hit(trial->hit);
    }
    return NULL;
}

/* The `unless` of a rule that exempts takes an exemption away, so any spelling will do there. */
static struct trial unless_trial(struct trial match) {
    return (struct trial){match.request, match.lists, NULL, !match.exempts,
                          match.stage == STAGE_AS_IS ? STAGE_AS_IS : STAGE_FAILS};
}

static bool selects(const struct selector *selector, struct trial trial) {
    if (selector->match.count > 0 && !holding_clause(&trial, &selector->match)) {
        return false;
    }
    trial = unless_trial(trial);
    return !holding_clause(&trial, &selector->unless);
}

bool selector_applies(const struct selector *selector, const struct request *request,
                      const struct list_source *lists, struct list_hit *hit) {
    forget_hit(hit);
    bool applies = selects(selector, (struct trial){request, lists, hit, selector->exempts});
    if (!applies) {
        forget_hit(hit);
    }
    return applies;
}

bool selector_covers(const struct selector *selector, const struct request *request,
                     const struct list_source *lists) {
    return selects(selector, (struct trial){request, lists, NULL, selector->exempts, STAGE_HOLDS});
}

static void explain_patterns(const struct condition *condition, struct buffer *out) {
    enum { SHOWN_MAX = 4 };
    for (size_t i = 0; i < condition->count && i < SHOWN_MAX; i++) {
        const struct pattern *pattern = &condition->patterns[i];
        buffer_add(out, i > 0 ? SLICE(" or ") : SLICE(""));
        buffer_add(out, pattern->kind == PATTERN_LIST ? SLICE("in the list ") : SLICE(""));
        escape_quoted(out, pattern->text);
    }
    if (condition->count > SHOWN_MAX) {
        buffer_printf(out, " or one of %zu more", condition->count - SHOWN_MAX);
    }
}

/* No value is repeated, as it may be a secret. */
static void explain_failure(const struct trial *trial, const struct condition *condition,
                            struct buffer *out) {
    struct slice name = condition->name.text;
    if (!request_value(trial->request, &condition->name).data) {
        buffer_printf(out, "the request has no %.*s", SLICE_ARGS(name));
        return;
    }
    buffer_add(out, name);
    buffer_add(out,
               value_matches(trial, condition) ? SLICE(" as sent is not ") : SLICE(" is not "));
    explain_patterns(condition, out);
}

static void explain_clause(const struct clause *clause, struct buffer *out) {
    for (size_t i = 0; i < clause->count; i++) {
        buffer_printf(out, "%s%.*s is ", i > 0 ? " and " : "",
                      SLICE_ARGS(clause->conditions[i].name.text));
        explain_patterns(&clause->conditions[i], out);
    }
}

static void explain_match(const struct clause *clause, const struct list_hit *hit,
                          struct buffer *out) {
    if (!clause || clause->count == 0) {
        buffer_add(out, SLICE("it matches every request"));
        return;
    }
    explain_clause(clause, out);
    if (hit->found) {
        buffer_add(out, SLICE(" (entry "));
        escape_quoted(out, buffer_slice(&hit->entry));
        buffer_add_byte(out, ')');
    }
}

void selector_explain(const struct selector *selector, const struct request *request,
                      const struct list_source *lists, struct buffer *out) {
    struct list_hit hit = {0};
    struct trial trial = {request, lists, &hit, selector->exempts};
    struct trial exception = unless_trial(trial);
    const struct clause *matched = holding_clause(&trial, &selector->match);
    const struct clause *excluded = holding_clause(&exception, &selector->unless);
    if (!matched && selector->match.count > 0) {
        for (size_t i = 0; i < selector->match.count; i++) {
            const struct condition *failed = first_failure(&trial, &selector->match.clauses[i]);
            buffer_add(out, i > 0 ? SLICE("; ") : SLICE(""));
            if (failed) {
                explain_failure(&trial, failed, out);
            }
        }
    } else if (excluded) {
        buffer_add(out, SLICE("excluded by unless: "));
        explain_clause(excluded, out);
    } else {
        explain_match(matched, &hit, out);
    }
    buffer_free(&hit.entry);
}

bool match_names_field(const struct match *match, enum field field) {
    for (size_t i = 0; i < match->count; i++) {
        for (size_t j = 0; j < match->clauses[i].count; j++) {
            if (match->clauses[i].conditions[j].name.field == field) {
                return true;
            }
        }
    }
    return false;
}

static bool clause_names_list(const struct clause *clause, size_t list) {
    for (size_t i = 0; i < clause->count; i++) {
        const struct condition *condition = &clause->conditions[i];
        for (size_t j = 0; j < condition->count; j++) {
            if (condition->patterns[j].kind == PATTERN_LIST &&
                condition->patterns[j].list == list) {
                return true;
            }
        }
    }
    return false;
}

bool selector_names_list(const struct selector *selector, size_t list) {
    for (size_t i = 0; i < selector->match.count; i++) {
        if (clause_names_list(&selector->match.clauses[i], list)) {
            return true;
        }
    }
    return false;
}
