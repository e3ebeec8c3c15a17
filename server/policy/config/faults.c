#include "policy/config/faults.h"

#include "base/escape.h"

#include <stdarg.h>
#include <stdio.h>

enum { CAUSE_SIZE = 1024 };

static bool comes_after(struct place a, struct place b) {
    return a.line != b.line ? a.line > b.line : a.column > b.column;
}

/* A value that an alias repeats is read, and found wanting, more than once. */
static bool is_known(const struct faults *faults, struct place place, const char *cause) {
    for (size_t i = 0; i < faults->count; i++) {
        const struct fault *fault = &faults->kept[i];
        if (fault->place.line == place.line && fault->place.column == place.column &&
            strcmp(fault->cause, cause) == 0) {
            return true;
        }
    }
    return false;
}

void faults_add(struct faults *faults, struct place place, const char *format, ...) {
    if (faults->count >= FAULTS_MAX) {
        faults->count++;
        return;
    }
    char cause[CAUSE_SIZE];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(cause, sizeof cause, format, arguments);
    va_end(arguments);
    if (is_known(faults, place, cause)) {
        return;
    }
    size_t at = faults->count++;
    for (; at > 0 && comes_after(faults->kept[at - 1].place, place); at--) {
        faults->kept[at] = faults->kept[at - 1];
    }
    faults->kept[at] = (struct fault){place, arena_copy(&faults->arena, slice_of(cause)).data};
}

static void add_line(struct buffer *out, const char *source, struct fault fault) {
    if (fault.place.line > 0) {
        escape_line(out, slice_of(source));
        buffer_printf(out, ":%u:%u: ", fault.place.line, fault.place.column);
    }
    escape_line(out, slice_of(fault.cause));
    buffer_add_byte(out, '\n');
}

void faults_report(struct faults *faults, struct buffer *out) {
    for (size_t i = 0; i < faults->count && i < FAULTS_MAX; i++) {
        add_line(out, faults->source, faults->kept[i]);
    }
    if (faults->count > FAULTS_MAX) {
        struct place last = faults->kept[FAULTS_MAX - 1].place;
        add_line(out, faults->source, (struct fault){last, "further faults are not shown"});
    }
    arena_free(&faults->arena);
}

const char *faults_quote(struct faults *faults, struct slice word) {
    if (faults->count >= FAULTS_MAX) {
        return "";
    }
    struct buffer quoted = {0};
    escape_quoted(&quoted, word);
    const char *kept = arena_copy(&faults->arena, buffer_slice(&quoted)).data;
    buffer_free(&quoted);
    return kept;
}

const char *faults_suggest(struct faults *faults, const struct spelling *spelling) {
    if (spelling->nearest.size == 0 || faults->count >= FAULTS_MAX) {
        return "";
    }
    char advice[CAUSE_SIZE];
    snprintf(advice, sizeof advice, "; did you mean %s?", faults_quote(faults, spelling->nearest));
    return arena_copy(&faults->arena, slice_of(advice)).data;
}
