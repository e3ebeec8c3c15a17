/* OVERRIDE SET, DEL and SHOW. */
#include "base/resp.h"
#include "engine/admin/arguments.h"
#include "engine/admin/lines.h"
#include "engine/admin/verbs.h"

static void refuse_subject(struct command *command, const struct limit *limit) {
    const struct key *key = &limit->key;
    struct buffer advice = {0};
    buffer_add(&advice, SLICE("it counts "));
    if (key->count == 0) {
        buffer_add(&advice, limit->own_subject);
    } else if (key_is_address(key)) {
        buffer_add(&advice, SLICE("one address at a time"));
    } else {
        for (size_t i = 0; i < key->count; i++) {
            buffer_printf(&advice, "%s%.*s=VALUE", i > 0 ? "," : "",
                          SLICE_ARGS(key->parts[i].name.text));
        }
    }
    command_refuse(command, (struct mistake){.what = "the limit never counts",
                                             .word = command->arguments[1],
                                             .advice = command_keep(command, &advice).data});
}

static void add_rate(struct buffer *out, struct rate rate) {
    if (rate.period_ms == 0) {
        buffer_add_integer(out, rate.count);
    } else {
        rate_format(out, rate);
    }
}

static bool read_rate(struct command *command, const struct limit *limit, struct rate *rate) {
    struct slice word = command->arguments[2];
    bool slots = limit->quota.algorithm == ALGORITHM_CONCURRENT;
    if (slots ? !slice_to_count(word, RATE_COUNT_MAX, &rate->count) || rate->count == 0
              : rate_parse(word, rate) != NULL) {
        const char *advice = slots ? "this limit counts slots, so write a number from 1"
                                   : "write it as 100/10s or 100/minute";
        command_refuse(command,
                       (struct mistake){.what = "bad rate", .word = word, .advice = advice});
        return false;
    }
    struct buffer text = {0};
    add_rate(&text, *rate);
    command->audit.value = command_keep(command, &text);
    return true;
}

static bool read_end(struct command *command, int64_t *until) {
    if (command->count == 3) {
        return true;
    }
    if (!read_keyword(command, command->arguments[3], "FOR")) {
        return false;
    }
    if (command->count == 4) {
        command_refuse(command, (struct mistake){.what = "too few arguments"});
        return false;
    }
    return read_until(command, command->arguments[4], until);
}

void verb_override_set(struct command *command) {
    struct change change = {
        .kind = CHANGE_OVERRIDE_SET, .name = command->arguments[0], .until = FOREVER};
    const struct limit *limit = read_limit(command, change.name);
    if (!limit || !read_subject(command, command->arguments[1], &limit->key, &change.subject)) {
        return;
    }
    if (!limit_can_count(limit, change.subject, engine_policy(command->engine))) {
        refuse_subject(command, limit);
    } else if (read_rate(command, limit, &change.rate) && read_end(command, &change.until)) {
        command->audit.name = change.name;
        resp_add_status(&command->reply, SLICE("OK"));
        command_commit(command, &change, 1, command_finish);
    }
}

static bool is_set(struct command *command, const struct change *change) {
    return control_override(command->store->control, change->name, change->subject,
                            store_now(command->store)) != NULL;
}

void verb_override_del(struct command *command) {
    struct change change = {.kind = CHANGE_OVERRIDE_DEL,
                            .name = command->arguments[0],
                            .subject = command->arguments[1]};
    /* What OVERRIDE SHOW shows can be removed even if its limit has changed or gone. */
    if (!is_set(command, &change)) {
        const struct limit *limit = read_limit(command, change.name);
        if (!limit || !read_subject(command, command->arguments[1], &limit->key, &change.subject)) {
            return;
        }
    }
    bool stood = is_set(command, &change);
    resp_add_integer(&command->reply, stood);
    if (stood) {
        command->audit = (struct audit){.name = change.name, .subject = change.subject};
        command_commit(command, &change, 1, command_finish);
    } else {
        command_finish(command);
    }
}

static void describe_override(struct buffer *line, const struct change *change, struct slice match,
                              int64_t now) {
    (void)match;
    buffer_add(line, change->name);
    buffer_add_byte(line, ' ');
    buffer_add(line, change->subject);
    buffer_add_byte(line, ' ');
    add_rate(line, change->rate);
    if (change->until != FOREVER) {
        line_add_time_left(line, change->until, now);
    }
}

void verb_override_show(struct command *command) {
    struct page_query query = {.kind = CHANGE_OVERRIDE_SET, .describe = describe_override};
    if (command->count == 0 || read_cursor(command, command->arguments[0], &query.cursor)) {
        page_finish(&query, command);
    }
}
