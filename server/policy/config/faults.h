/* Collects what is wrong with one file, to be reported together and in the file's order. */
#pragma once

#include "base/alloc.h"
#include "base/buffer.h"
#include "base/spelling.h"

enum { FAULTS_MAX = 100 };

/* Both count from 1. A fault on line 0 is not the file's, but a flag's that its cause names. */
struct place {
    uint32_t line;
    uint32_t column;
};

/* Start with `source` alone set. */
struct faults {
    const char *source;
    struct fault {
        struct place place;
        const char *cause;
    } kept[FAULTS_MAX];
    size_t count; /* may pass FAULTS_MAX */
    struct arena arena;
};

void faults_add(struct faults *faults, struct place place, const char *format, ...)
    __attribute__((format(printf, 3, 4)));
/* Appends a "source:line:column: cause" line for each, and frees them. */
void faults_report(struct faults *faults, struct buffer *out);

/* Words for a cause; they last until the report. */
const char *faults_quote(struct faults *faults, struct slice word);
/* "; did you mean 'burst'?", or nothing. */
const char *faults_suggest(struct faults *faults, const struct spelling *spelling);
