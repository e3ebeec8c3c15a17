/* Passes admin commands on, for those whom the kernel vouches for. */
#include "base/escape.h"
#include "front/socket/session.h"
#include "front/stream/groups.h"

#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static bool may_administer(const struct session *session) {
    const struct socket_front *front = session->front;
    const struct stream_peer *peer = &session->peer;
    return peer->is_unix && (peer->uid == 0 || peer->uid == geteuid() ||
                             (front->has_admin_group && group_has_peer(front->admin_group, peer)));
}

static void refuse(struct session *session, struct stream_reply *reply, struct slice verb) {
    struct buffer *out = stream_reply_buffer(reply);
    buffer_add(out, SLICE("-NOPERM "));
    escape_quoted(out, verb);
    buffer_add(out, SLICE(" is only for root, the node's own user and members of admin_group\r\n"));
    stream_reply_finish(reply);
    LOG(session->front->options.logger, FRONT, WARN, "admin_refused", LOG_SLICE("verb", verb),
        LOG_NUMBER("uid", session->peer.uid), LOG_NUMBER("pid", session->peer.pid));
}

static void on_admin_reply(void *context, struct slice bytes) {
    struct session *session = context;
    if (!session->stream) {
        free(session);
        return;
    }
    buffer_add(stream_reply_buffer(session->admin_reply), bytes);
    stream_reply_finish(session->admin_reply);
    session->admin_reply = NULL;
}

void run_admin(struct session *session, const struct command *command) {
    struct stream_reply *reply = stream_reply_start(session->stream);
    if (!may_administer(session)) {
        refuse(session, reply, command->words[0]);
        return;
    }
    char who[48];
    snprintf(who, sizeof who, "uid:%u pid:%d", (unsigned)session->peer.uid, (int)session->peer.pid);
    session->admin_reply = reply;
    admin_run(session->front->options.admin, command->words, command->count, who, on_admin_reply,
              session);
}
