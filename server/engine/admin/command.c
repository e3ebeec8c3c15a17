/* The ways in which a command ends: a stored write, a failure, a mistake. */
#include "engine/admin/command.h"

#include "base/escape.h"
#include "base/resp.h"

#include <stdarg.h>
#include <stdio.h>

enum { FAILURE_TEXT_SIZE = 8192 };

struct slice command_keep(struct command *command, struct buffer *text) {
    struct slice kept = arena_copy(&command->arena, buffer_slice(text));
    buffer_free(text);
    return kept;
}

static void end_with_error(struct command *command, struct slice text) {
    command->reply.size = 0;
    resp_add_error(&command->reply, text);
    command_finish(command);
}

void command_fail(struct command *command, const char *format, ...) {
    char text[FAILURE_TEXT_SIZE];
    va_list values;
    va_start(values, format);
    vsnprintf(text, sizeof text, format, values);
    va_end(values);
    end_with_error(command, slice_of(text));
}

void verb_add_form(struct buffer *out, const struct verb *verb) {
    buffer_printf(out, "%s%s%s", verb->name, *verb->arguments ? " " : "", verb->arguments);
}

void mistake_write(struct buffer *out, const struct mistake *mistake) {
    buffer_printf(out, "ERR %s", mistake->what);
    if (mistake->word.data) {
        buffer_add_byte(out, ' ');
        escape_quoted(out, mistake->word);
    }
    if (mistake->advice) {
        buffer_printf(out, ": %s", mistake->advice);
    }
    if (mistake->nearest.size > 0) {
        buffer_printf(out, "; did you mean '%.*s'?", SLICE_ARGS(mistake->nearest));
    } else {
        buffer_add_byte(out, '.');
    }
}

void command_refuse(struct command *command, struct mistake mistake) {
    struct buffer text = {0};
    mistake_write(&text, &mistake);
    buffer_add(&text, SLICE(" Use: "));
    verb_add_form(&text, command->verb);
    end_with_error(command, command_keep(command, &text));
}

void command_log(struct command *command, const char *error) {
    const struct audit *audit = &command->audit;
    LOG(command->logger, ADMIN, INFO, "admin", LOG_TEXT("who", command->who),
        LOG_TEXT("command", command->verb->name), LOG_SLICE("name", audit->name),
        LOG_SLICE("subject", audit->subject), LOG_SLICE("value", audit->value),
        LOG_SLICE("for", audit->lasts), LOG_SLICE("reason", audit->reason),
        LOG_TEXT("error", error));
}

static void on_committed(void *context, const char *error) {
    struct command *command = context;
    command_log(command, error);
    if (!command_resume(command)) {
        return;
    }
    if (error) {
        bool has_code = slice_starts_with(slice_of(error), SLICE("NOTSTORED"));
        command_fail(command, "%s%s", has_code ? "" : "ERR ", error);
    } else {
        command->next_step(command);
    }
}

void command_commit(struct command *command, const struct change *changes, size_t count,
                    command_step *step) {
    command->next_step = step;
    command->store->methods->commit(command->store, changes, count, on_committed, command);
}
