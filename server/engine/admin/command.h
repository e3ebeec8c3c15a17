/* One admin command on its way through the queue. A verb's function ends it exactly once, at once
 * or later, with command_finish or with a call that is said to end it. */
#pragma once

#include "engine/admin.h"

struct command;
typedef void command_step(struct command *command);

struct verb {
    const char *name; /* one word or two */
    const char *arguments;
    size_t least; /* arguments */
    size_t most;
    bool syncs;        /* it needs everything that the cluster has stored so far */
    command_step *run; /* NULL: the socket's own, which is here for HELP */
    const char *purpose;
    const char *example;
};

/* "BAN SUBJECT DURATION|forever [REASON]" */
void verb_add_form(struct buffer *out, const struct verb *verb);

/* What the log says of a write. It holds nothing as it was typed but a reason. */
struct audit {
    struct slice name;
    struct slice subject;
    struct slice value;
    struct slice lasts;
    struct slice reason;
};

struct command {
    struct admin *admin;
    uv_loop_t *loop;
    struct engine *engine;
    struct store *store;
    struct policies *policies;
    struct logger *logger;

    const struct verb *verb;
    const struct slice *arguments; /* the words after the verb's name */
    size_t count;
    const char *who;

    struct arena arena; /* freed with the command */
    void *state;        /* the verb's own, in the arena */
    struct audit audit;
    struct buffer reply;
    command_step *next_step;
};

void command_finish(struct command *command);
/* The first call in any callback. False if the node is stopping: the command is then gone. */
bool command_resume(struct command *command);
/* Goes on at the next turn of the loop. */
void command_yield(struct command *command, command_step *step);
/* Moves a buffer's text to the arena. */
struct slice command_keep(struct command *command, struct buffer *text);

/* Stores the changes and logs the audit. On an error it ends the command; else it goes on with
 * `step`. Write the reply first. */
void command_commit(struct command *command, const struct change *changes, size_t count,
                    command_step *step);
void command_log(struct command *command, const char *error);

/* Both end the command with an error, in place of any reply so far. */
void command_fail(struct command *command, const char *format, ...)
    __attribute__((format(printf, 2, 3)));
/* "ERR bad duration '1x': advice; did you mean 'nearest'? Use: BAN SUBJECT ...". */
struct mistake {
    const char *what;
    struct slice word; /* left out if `data` is NULL */
    const char *advice;
    struct slice nearest;
};
void command_refuse(struct command *command, struct mistake mistake);
void mistake_write(struct buffer *out, const struct mistake *mistake);
