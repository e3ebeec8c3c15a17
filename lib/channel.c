#include "channel.h"

#include "wire.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

enum {
    READ_SIZE = 16 * 1024,
    RETRIES_MAX = 3,
    OVERDUE_MAX = 8 * 1024 * 1024,
    /* A node that has been silent for this many timeouts is given only a short wait, so that a
     * frozen node does not slow every request of the application. */
    STALLED_AFTER_TIMEOUTS = 4,
    STALLED_WAIT_NS = 25 * 1000 * 1000,
};

void penstock_descriptor_own(struct owned_descriptor *descriptor, int number) {
    struct stat file = {0};
    int mark = 0;
    if (number >= 0) {
        (void)fstat(number, &file);
        if (!S_ISSOCK(file.st_mode)) {
            (void)fcntl(number, F_SETOWN, getpid()); /* without O_ASYNC it brings no signal */
        }
        mark = fcntl(number, F_GETOWN);
    }
    *descriptor = (struct owned_descriptor){number, file.st_dev, file.st_ino, mark};
}

void penstock_descriptor_drop(struct owned_descriptor *descriptor) {
    struct stat file;
    if (descriptor->number >= 0 && fstat(descriptor->number, &file) == 0 &&
        file.st_dev == descriptor->device && file.st_ino == descriptor->inode &&
        fcntl(descriptor->number, F_GETOWN) == descriptor->mark) {
        close(descriptor->number);
    }
    descriptor->number = -1;
}

int64_t penstock_channel_now(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (int64_t)now.tv_sec * 1000000000 + now.tv_nsec;
}

/* NULL past the last. */
static struct ticket *ticket_at(const struct channel *channel, size_t index) {
    size_t offset = channel->tickets_start + index * sizeof(struct ticket);
    return offset < channel->tickets.size ? (void *)(channel->tickets.data + offset) : NULL;
}

void penstock_channel_tidy(struct channel *channel) {
    channel->tickets_start -= bytes_compact(&channel->tickets, channel->tickets_start);
    channel->input_start -= bytes_compact(&channel->input, channel->input_start);
    size_t dropped = bytes_compact(&channel->output, channel->output_start);
    channel->output_start -= dropped;
    channel->output_sent -= dropped;
}

int penstock_channel_queue(struct channel *channel, size_t start, struct ticket ticket) {
    ticket.size = channel->output.size - start;
    if (!bytes_add(&channel->tickets, &ticket, sizeof ticket)) {
        channel->output.size = start;
        return PENSTOCK_ESYSTEM;
    }
    channel->awaited += !ticket.is_silent;
    return 0;
}

int penstock_channel_queue_release(struct channel *channel, int64_t slot, bool is_silent) {
    char number[24];
    snprintf(number, sizeof number, "%" PRId64, slot);
    size_t start = channel->output.size;
    int error = penstock_wire_add_words(&channel->output, (const char *[]){"RELEASE", number}, 2);
    struct ticket ticket = {
        .queued_at = penstock_channel_now(), .is_silent = is_silent, .is_release = true};
    return error ? error : penstock_channel_queue(channel, start, ticket);
}

/* Fails the requests that lie wholly before `end` in the output. The others are sent anew. */
static void fail_before(struct channel *channel, size_t end, int error) {
    size_t offset = channel->output_start;
    struct ticket *ticket;
    for (size_t i = 0; (ticket = ticket_at(channel, i)) && offset + ticket->size <= end; i++) {
        ticket->error = ticket->error ? ticket->error : error;
        offset += ticket->size;
    }
    channel->output_sent = offset;
}

static void disconnect(struct channel *channel) {
    penstock_descriptor_drop(&channel->socket);
    channel->watcher = -1;
    channel->is_write_closed = false;
    channel->silent_since = 0;
    channel->late_replies = 0;
    channel->overdue.size = 0;
    channel->input.size = channel->input_start;
}

/* A request is sent again only if the node cannot have acted on it: its last byte was not sent,
 * or it was the last one sent and the node closed with bytes unread. A draining node refuses
 * further bytes and answers all that it took, so a restart fails no request. */
static void lose_connection(struct channel *channel, int error, bool last_byte_is_unread) {
    if (channel->socket.number >= 0) {
        /* Closing does neither while a forked child holds the socket too. */
        shutdown(channel->socket.number, SHUT_RDWR);
        if (channel->watcher >= 0) {
            epoll_ctl(channel->watcher, EPOLL_CTL_DEL, channel->socket.number, NULL);
        }
    }
    disconnect(channel);
    size_t end = channel->output_sent - (last_byte_is_unread && channel->output_sent > 0);
    fail_before(channel, ++channel->retries > RETRIES_MAX ? channel->output.size : end, error);
}

static bool connect_to_node(struct channel *channel) {
    int number = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    if (number < 0) {
        fail_before(channel, channel->output.size, PENSTOCK_ESYSTEM);
        return false;
    }
    if (connect(number, (struct sockaddr *)&channel->address, sizeof channel->address) != 0) {
        channel->connect_errno = errno;
        close(number);
        fail_before(channel, channel->output.size, PENSTOCK_ECONNECT);
        return false;
    }
    penstock_descriptor_own(&channel->socket, number);
    channel->connections++;
    return true;
}

bool penstock_channel_wants_to_write(const struct channel *channel) {
    return !channel->is_write_closed &&
           (channel->overdue.size > 0 || channel->output_sent < channel->output.size);
}

static size_t send_some(struct channel *channel, const char *data, size_t size) {
    ssize_t sent = send(channel->socket.number, data, size, MSG_NOSIGNAL);
    if (sent < 0 && errno != EAGAIN && errno != EINTR) {
        /* Replies may still be on their way, so the connection is read to its end. */
        channel->is_write_closed = true;
        shutdown(channel->socket.number, SHUT_WR);
    }
    return sent < 0 ? 0 : (size_t)sent;
}

void penstock_channel_write(struct channel *channel) {
    if (!penstock_channel_wants_to_write(channel) ||
        (channel->socket.number < 0 && !connect_to_node(channel))) {
        return;
    }
    struct bytes *overdue = &channel->overdue;
    if (overdue->size > 0) {
        size_t sent = send_some(channel, overdue->data, overdue->size);
        overdue->size -= sent;
        memmove(overdue->data, overdue->data + sent, overdue->size);
    }
    if (overdue->size == 0 && channel->output_sent < channel->output.size) {
        channel->output_sent += send_some(channel, channel->output.data + channel->output_sent,
                                          channel->output.size - channel->output_sent);
    }
}

bool penstock_channel_read(struct channel *channel) {
    struct bytes *input = &channel->input;
    if (channel->socket.number < 0) {
        return false;
    }
    if (!bytes_reserve(input, READ_SIZE)) {
        lose_connection(channel, PENSTOCK_ESYSTEM, false);
        return true;
    }
    ssize_t size =
        recv(channel->socket.number, input->data + input->size, input->capacity - input->size, 0);
    if (size > 0) {
        input->size += (size_t)size;
        channel->silent_since = 0;
    } else if (size < 0 && (errno == EAGAIN || errno == EINTR)) {
        return false;
    } else {
        lose_connection(channel, PENSTOCK_ECLOSED, size < 0 && errno == ECONNRESET);
    }
    return true;
}

int64_t penstock_channel_deadline(const struct channel *channel) {
    const struct ticket *first = ticket_at(channel, 0);
    if (!first || first->error) {
        return first ? first->queued_at : 0;
    }
    int64_t silence = channel->silent_since ? first->queued_at - channel->silent_since : 0;
    bool is_stalled =
        silence / STALLED_AFTER_TIMEOUTS >= channel->timeout && channel->timeout > STALLED_WAIT_NS;
    return first->queued_at + (is_stalled ? STALLED_WAIT_NS : channel->timeout);
}

static void time_out(struct channel *channel, struct ticket *first) {
    size_t end = channel->output_start + first->size;
    bool is_begun = channel->output_sent > channel->output_start;
    first->error = PENSTOCK_ETIMEOUT;
    if (channel->socket.number < 0) {
        return;
    }
    channel->silent_since = channel->silent_since ? channel->silent_since : first->queued_at;
    if (!is_begun && !first->is_release) {
        return;
    }
    channel->late_replies++;
    if (channel->output_sent < end &&
        (channel->overdue.size > OVERDUE_MAX ||
         !bytes_add(&channel->overdue, channel->output.data + channel->output_sent,
                    end - channel->output_sent))) {
        lose_connection(channel, PENSTOCK_ESYSTEM, false);
    }
}

/* Nobody will hear of the slot in a late decision, so it is given back. */
static void pass_over_late_reply(struct channel *channel, size_t size) {
    int64_t slot = penstock_wire_slot_of(channel->input.data + channel->input_start, size);
    channel->input_start += size;
    channel->late_replies--;
    if (slot != 0 && penstock_channel_queue_release(channel, slot, true) != 0) {
        lose_connection(channel, PENSTOCK_ESYSTEM, false);
    }
}

/* The size of the next reply that is not late; 0 if there is none yet. */
static size_t next_reply(struct channel *channel) {
    while (channel->input_start < channel->input.size) {
        ptrdiff_t size = penstock_wire_measure(channel->input.data + channel->input_start,
                                               channel->input.size - channel->input_start);
        if (size == WIRE_INVALID) {
            lose_connection(channel, PENSTOCK_EPROTOCOL, false);
        } else if (size == WIRE_INCOMPLETE || channel->late_replies == 0) {
            return (size_t)size;
        } else {
            pass_over_late_reply(channel, (size_t)size);
        }
    }
    return 0;
}

/* Returns whether the oldest request has its outcome. */
static bool settle_first(struct channel *channel, int64_t now, struct outcome *outcome) {
    size_t reply_size = next_reply(channel);
    struct ticket *first = ticket_at(channel, 0);
    if (reply_size > 0 && !(first && first->error)) {
        *outcome = (struct outcome){.reply = channel->input_start, .reply_size = reply_size};
        channel->input_start += reply_size;
        if (first && channel->output_start + first->size <= channel->output_sent) {
            return true;
        }
        /* Unasked, a node only ever says that it has too many callers. */
        lose_connection(channel, PENSTOCK_EPROTOCOL, false);
        if (first && channel->input.data[outcome->reply] == '-') {
            first->error = 0;
            return true;
        }
    }
    if (first && !first->error && now >= penstock_channel_deadline(channel)) {
        time_out(channel, first);
    }
    *outcome = (struct outcome){0};
    return first && first->error;
}

bool penstock_channel_take(struct channel *channel, int64_t now, struct outcome *outcome) {
    while (settle_first(channel, now, outcome)) {
        const struct ticket *first = ticket_at(channel, 0);
        outcome->context = first->context;
        outcome->error = first->error;
        outcome->is_refund = first->is_refund;
        channel->tickets_start += sizeof *first;
        channel->output_start += first->size;
        if (channel->output_sent < channel->output_start) {
            channel->output_sent = channel->output_start;
        }
        channel->retries = 0;
        if (!first->is_silent) {
            channel->awaited--;
            return true;
        }
    }
    return false;
}

void penstock_channel_abandon(struct channel *channel) {
    disconnect(channel);
    channel->tickets_start = channel->tickets.size;
    channel->output_start = channel->output_sent = channel->output.size;
    channel->awaited = 0;
}

void penstock_channel_free(struct channel *channel) {
    lose_connection(channel, PENSTOCK_ECLOSED, false);
    free(channel->tickets.data);
    free(channel->output.data);
    free(channel->overdue.data);
    free(channel->input.data);
}
