/* The socket's verbs, and the replies that many of them give. */
#include "base/escape.h"
#include "base/resp.h"
#include "front/socket/session.h"

#define ANY SIZE_MAX

/* The busiest first. */
static const struct verb verbs[] = {
    {STATIC_SLICE("CHECK"), run_check, 0, ANY, "CHECK NAME VALUE [NAME VALUE ...]"},
    {STATIC_SLICE("REPORT"), run_report, 0, ANY, "REPORT NAME VALUE [NAME VALUE ...]"},
    {STATIC_SLICE("RELEASE"), run_release, 1, 1, "RELEASE SLOT"},
    {STATIC_SLICE("CL.THROTTLE"), run_throttle, 4, 5,
     "CL.THROTTLE KEY MAX_BURST COUNT SECONDS [QUANTITY]"},
    {STATIC_SLICE("PEEK"), run_peek, 0, ANY, "PEEK NAME VALUE [NAME VALUE ...]"},
    {STATIC_SLICE("REFUND"), run_refund, 0, ANY, "REFUND NAME VALUE [NAME VALUE ...]"},
    {STATIC_SLICE("EXPLAIN"), run_explain, 0, ANY, "EXPLAIN NAME VALUE [NAME VALUE ...]"},
    {STATIC_SLICE("GAUGE"), run_gauge, 2, 2, "GAUGE NAME VALUE"},
    {STATIC_SLICE("PING"), run_ping, 0, 1, "PING [TEXT]"},
    {STATIC_SLICE("ECHO"), run_echo, 1, 1, "ECHO TEXT"},
    {STATIC_SLICE("HELLO"), run_hello, 0, ANY, "HELLO [2|3 [SETNAME NAME]]"},
    {STATIC_SLICE("AUTH"), run_auth, 0, ANY, "AUTH"},
    {STATIC_SLICE("SELECT"), run_select, 1, 1, "SELECT NUMBER"},
    {STATIC_SLICE("CLIENT"), run_client, 1, ANY,
     "CLIENT ID | GETNAME | SETNAME NAME | SETINFO KEY VALUE"},
    {STATIC_SLICE("COMMAND"), run_command, 0, ANY,
     "COMMAND [COUNT | DOCS | LIST | INFO [VERB ...]]"},
    {STATIC_SLICE("INFO"), run_info, 0, ANY, "INFO"},
    {STATIC_SLICE("QUIT"), run_quit, 0, ANY, "QUIT", true},
    {STATIC_SLICE("MULTI"), run_multi, 0, 0, "MULTI", true},
    {STATIC_SLICE("EXEC"), run_exec, 0, 0, "EXEC", true},
    {STATIC_SLICE("DISCARD"), run_discard, 0, 0, "DISCARD", true},
};

const struct verb *verb_find(struct slice name) {
    for (size_t i = 0; i < COUNT_OF(verbs); i++) {
        if (verbs[i].name.size == name.size && slice_equal_nocase(verbs[i].name, name)) {
            return &verbs[i];
        }
    }
    return NULL;
}

const struct verb *verb_table(size_t *count) {
    *count = COUNT_OF(verbs);
    return verbs;
}

void call_answer(const struct call *call, struct slice reply) {
    buffer_add(stream_reply_buffer(call->reply), reply);
    stream_reply_finish(call->reply);
}

void call_answer_integer(const struct call *call, int64_t number) {
    resp_add_integer(stream_reply_buffer(call->reply), number);
    stream_reply_finish(call->reply);
}

static struct buffer *start_error(const struct call *call) {
    struct buffer *message = &call->session->front->message;
    message->size = 0;
    buffer_add(message, SLICE("ERR "));
    return message;
}

static void finish_error(const struct call *call) {
    resp_add_error(stream_reply_buffer(call->reply), buffer_slice(&call->session->front->message));
    stream_reply_finish(call->reply);
}

void call_fail(const struct call *call, const char *fault) {
    buffer_add(start_error(call), slice_of(fault));
    finish_error(call);
}

void call_refuse_word(const struct call *call, struct slice word, const char *complaint) {
    struct buffer *message = start_error(call);
    escape_quoted(message, word);
    buffer_printf(message, " %s; usage: %s", complaint, call->verb->form);
    finish_error(call);
}

static void refuse_unknown(const struct call *call, struct slice word) {
    admin_refuse_verb(word, stream_reply_buffer(call->reply));
    stream_reply_finish(call->reply);
}

void verb_run(struct session *session, const struct verb *verb, const struct command *command) {
    const struct call call = {session, stream_reply_start(session->stream), verb,
                              command->words + 1, command->count - 1};
    if (!verb) {
        refuse_unknown(&call, command->words[0]);
    } else if (call.count < verb->arguments_min) {
        call_refuse_word(&call, command->words[0], "needs more arguments");
    } else if (call.count > verb->arguments_max) {
        call_refuse_word(&call, call.arguments[verb->arguments_max], "is one argument too many");
    } else {
        verb->run(&call);
    }
}
