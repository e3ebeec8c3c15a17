/* Reads one command of the Redis protocol: an array of bulk strings, or a line of words. */
#pragma once

#include "base/buffer.h"
#include "policy/request.h"

enum {
    COMMAND_SIZE_MAX = 4 * 1024 * 1024,
    /* Above what a request may hold, as LIST ADD takes many entries. */
    COMMAND_WORDS_MAX = 128 * 1024,
};

/* How far an incomplete command has been checked, so that no byte is looked at again and again.
 * One for each connection; start from zero. */
struct command_progress {
    size_t offset;
    size_t words_left;
};

/* Reused from one command to the next; start from zero. The words point into the input or into
 * `unquoted`. */
struct command {
    struct slice *words;
    size_t count; /* 0 for an empty line or array */
    size_t size;  /* of the input that it took */
    const char *fault;
    size_t capacity;
    struct buffer unquoted;
};

enum command_status { COMMAND_WHOLE, COMMAND_INCOMPLETE, COMMAND_INVALID };

/* After COMMAND_INCOMPLETE, call again with the same bytes and more. COMMAND_INVALID sets `fault`.
 * The input is not empty. */
enum command_status command_read(struct command *command, struct command_progress *progress,
                                 struct slice input);
void command_free(struct command *command);
