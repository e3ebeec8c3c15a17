/* Administration through a node. lua/ holds the same grammar for redis-cli FCALL. */
#pragma once

#include "engine/policies.h"

struct admin;

struct admin *admin_open(uv_loop_t *loop, struct engine *engine, struct policies *policies,
                         struct logger *logger);
/* Pending commands are answered with an error. Frees itself once its work has ended. */
void admin_close(struct admin *admin);

bool admin_has_verb(struct slice verb);
/* Appends the error for a verb that the socket does not know, with the nearest spelling. */
void admin_refuse_verb(struct slice verb, struct buffer *reply);

/* `reply` is one whole RESP2 reply, which holds no nulls, and lasts for the callback. */
typedef void admin_done(void *context, struct slice reply);
/* Copies the words, the first of which is the verb. `who` is for the log. `done` runs exactly
 * once, perhaps before this returns. Commands run one at a time, in order. The front has checked
 * that the caller may administer. */
void admin_run(struct admin *admin, const struct slice *words, size_t count, const char *who,
               admin_done *done, void *context);
