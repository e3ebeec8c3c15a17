/* The frames of HAProxy's stream processing offload protocol, version 2.0. No I/O. */
#pragma once

#include "policy/request.h"

enum { SPOE_LENGTH_SIZE = 4, SPOE_FRAME_MIN = 256, SPOE_FRAME_MAX = 1024 * 1024 };

enum spoe_frame_type {
    SPOE_HAPROXY_HELLO = 1,
    SPOE_HAPROXY_DISCONNECT = 2,
    SPOE_NOTIFY = 3,
    SPOE_AGENT_HELLO = 101,
    SPOE_AGENT_DISCONNECT = 102,
    SPOE_ACK = 103,
};

struct spoe_frame {
    int type;
    bool is_final;
    uint64_t stream_id;
    uint64_t frame_id;
    struct slice payload;
};

enum spoe_result { SPOE_INCOMPLETE, SPOE_READ, SPOE_TOO_BIG, SPOE_INVALID };

/* On SPOE_READ, takes the frame off the front of *input. */
enum spoe_result spoe_take_frame(struct slice *input, size_t size_max, struct spoe_frame *frame);

/* Each takes its item off the front of *rest, or returns false if that is not one. */
bool spoe_take_varint(struct slice *rest, uint64_t *number);
/* A name, and a value of any type as text, which may be in `arena`. A null has NULL for `data`. */
bool spoe_take_item(struct slice *rest, struct arena *arena, struct attribute *item);

enum { SPOE_ARGUMENTS_MAX = 255 };

struct spoe_message {
    struct slice name;
    struct attribute arguments[SPOE_ARGUMENTS_MAX]; /* those that have a name and a value */
    size_t count;
};
bool spoe_take_message(struct slice *rest, struct arena *arena, struct spoe_message *message);

/* Returns where the frame starts, for spoe_finish_frame. */
size_t spoe_start_frame(struct buffer *out, enum spoe_frame_type type, uint64_t stream_id,
                        uint64_t frame_id);
void spoe_finish_frame(struct buffer *out, size_t start);

void spoe_add_varint(struct buffer *out, uint64_t number);
/* An item of a hello or a disconnect is a name and a value; an action is a variable and a value. */
void spoe_add_name(struct buffer *out, struct slice name);
void spoe_add_variable(struct buffer *out, struct slice name);
void spoe_add_text(struct buffer *out, struct slice text);
void spoe_add_count(struct buffer *out, uint32_t count);
void spoe_add_integer(struct buffer *out, int64_t number);
void spoe_add_flag(struct buffer *out, bool flag);
void spoe_add_address(struct buffer *out, const struct address *address);
