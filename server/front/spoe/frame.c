#include "front/spoe/frame.h"

enum data_type {
    TYPE_NULL,
    TYPE_FLAG,
    TYPE_INT32,
    TYPE_UINT32,
    TYPE_INT64,
    TYPE_UINT64,
    TYPE_IPV4,
    TYPE_IPV6,
    TYPE_STRING,
    TYPE_BINARY
};

enum { TYPE_MASK = 0x0f, FLAG_IS_TRUE = 0x10, FRAME_IS_FINAL = 1 };

static bool take_bytes(struct slice *rest, uint64_t count, struct slice *bytes) {
    if (count > rest->size) {
        return false;
    }
    *bytes = (struct slice){rest->data, count};
    *rest = slice_from(*rest, count);
    return true;
}

static bool take_big_endian(struct slice *rest, size_t size, uint32_t *number) {
    struct slice bytes;
    if (!take_bytes(rest, size, &bytes)) {
        return false;
    }
    *number = 0;
    for (size_t i = 0; i < size; i++) {
        *number = *number << 8 | (uint8_t)bytes.data[i];
    }
    return true;
}

/* Not LEB128. A first byte below 240 is the number. Otherwise whole bytes, marker bits and all,
 * are added at shifts of 4, 11, 18 and so on, up to one below 128:
 *
 *     F4 9D 01  =  0xF4 + (0x9D << 4) + (0x01 << 11)  =  4804
 */
bool spoe_take_varint(struct slice *rest, uint64_t *number) {
    uint32_t byte;
    if (!take_big_endian(rest, 1, &byte)) {
        return false;
    }
    *number = byte;
    bool more = byte >= 240;
    for (int shift = 4; more; shift += 7) {
        if (shift > 60 || !take_big_endian(rest, 1, &byte)) {
            return false;
        }
        *number += (uint64_t)byte << shift;
        more = byte >= 128;
    }
    return true;
}

void spoe_add_varint(struct buffer *out, uint64_t number) {
    if (number >= 240) {
        buffer_add_byte(out, (char)(number | 240));
        for (number = (number - 240) >> 4; number >= 128; number = (number - 128) >> 7) {
            buffer_add_byte(out, (char)(number | 128));
        }
    }
    buffer_add_byte(out, (char)number);
}

enum spoe_result spoe_take_frame(struct slice *input, size_t size_max, struct spoe_frame *frame) {
    struct slice rest = *input;
    uint32_t size;
    if (!take_big_endian(&rest, SPOE_LENGTH_SIZE, &size)) {
        return SPOE_INCOMPLETE;
    }
    if (size > size_max) {
        return SPOE_TOO_BIG;
    }
    struct slice *body = &frame->payload;
    if (!take_bytes(&rest, size, body)) {
        return SPOE_INCOMPLETE;
    }
    uint32_t type;
    uint32_t flags;
    if (!take_big_endian(body, 1, &type) || !take_big_endian(body, 4, &flags) ||
        !spoe_take_varint(body, &frame->stream_id) || !spoe_take_varint(body, &frame->frame_id)) {
        return SPOE_INVALID;
    }
    frame->type = (int)type;
    frame->is_final = flags & FRAME_IS_FINAL;
    *input = rest;
    return SPOE_READ;
}

static bool take_text(struct slice *rest, struct slice *text) {
    uint64_t size;
    return spoe_take_varint(rest, &size) && take_bytes(rest, size, text);
}

static bool take_integer(struct slice *rest, struct arena *arena, struct slice *text) {
    uint64_t number;
    if (!spoe_take_varint(rest, &number)) {
        return false;
    }
    char *digits = arena_alloc(arena, INTEGER_TEXT_SIZE);
    *text = (struct slice){digits, integer_format((int64_t)number, digits)};
    return true;
}

static bool take_address(struct slice *rest, size_t size, struct arena *arena, struct slice *text) {
    struct address address = {.bytes = {[10] = 0xff, [11] = 0xff}};
    struct slice bytes;
    if (!take_bytes(rest, size, &bytes)) {
        return false;
    }
    memcpy(address.bytes + sizeof address.bytes - size, bytes.data, size);
    char *spelling = arena_alloc(arena, ADDRESS_TEXT_SIZE);
    *text = (struct slice){spelling, address_format(&address, spelling)};
    return true;
}

bool spoe_take_item(struct slice *rest, struct arena *arena, struct attribute *item) {
    uint32_t type;
    if (!take_text(rest, &item->name) || !take_big_endian(rest, 1, &type)) {
        return false;
    }
    switch (type & TYPE_MASK) {
    case TYPE_NULL:
        item->value = (struct slice){0};
        return true;
    case TYPE_FLAG:
        item->value = type & FLAG_IS_TRUE ? SLICE("true") : SLICE("false");
        return true;
    case TYPE_INT32:
    case TYPE_UINT32:
    case TYPE_INT64:
    case TYPE_UINT64:
        return take_integer(rest, arena, &item->value);
    case TYPE_IPV4:
        return take_address(rest, 4, arena, &item->value);
    case TYPE_IPV6:
        return take_address(rest, 16, arena, &item->value);
    case TYPE_STRING:
    case TYPE_BINARY:
        return take_text(rest, &item->value);
    default:
        return false;
    }
}

bool spoe_take_message(struct slice *rest, struct arena *arena, struct spoe_message *message) {
    uint32_t given;
    if (!take_text(rest, &message->name) || !take_big_endian(rest, 1, &given)) {
        return false;
    }
    message->count = 0;
    for (uint32_t i = 0; i < given; i++) {
        struct attribute *argument = &message->arguments[message->count];
        if (!spoe_take_item(rest, arena, argument)) {
            return false;
        }
        message->count += argument->name.size > 0 && argument->value.data;
    }
    return true;
}

size_t spoe_start_frame(struct buffer *out, enum spoe_frame_type type, uint64_t stream_id,
                        uint64_t frame_id) {
    size_t start = out->size;
    const char head[] = {0, 0, 0, 0, (char)type, 0, 0, 0, FRAME_IS_FINAL};
    buffer_add(out, (struct slice){head, sizeof head});
    spoe_add_varint(out, stream_id);
    spoe_add_varint(out, frame_id);
    return start;
}

void spoe_finish_frame(struct buffer *out, size_t start) {
    size_t size = out->size - start - SPOE_LENGTH_SIZE;
    for (size_t i = 0; i < SPOE_LENGTH_SIZE; i++) {
        out->data[start + i] = (char)(size >> (24 - 8 * i));
    }
}

void spoe_add_name(struct buffer *out, struct slice name) {
    spoe_add_varint(out, name.size);
    buffer_add(out, name);
}

void spoe_add_variable(struct buffer *out, struct slice name) {
    enum { SET_VARIABLE = 1, ARGUMENTS = 3, TRANSACTION_SCOPE = 2 };
    const char head[] = {SET_VARIABLE, ARGUMENTS, TRANSACTION_SCOPE};
    buffer_add(out, (struct slice){head, sizeof head});
    spoe_add_name(out, name);
}

void spoe_add_text(struct buffer *out, struct slice text) {
    buffer_add_byte(out, TYPE_STRING);
    spoe_add_name(out, text);
}

void spoe_add_count(struct buffer *out, uint32_t count) {
    buffer_add_byte(out, TYPE_UINT32);
    spoe_add_varint(out, count);
}

void spoe_add_integer(struct buffer *out, int64_t number) {
    buffer_add_byte(out, TYPE_INT64);
    spoe_add_varint(out, (uint64_t)number);
}

void spoe_add_flag(struct buffer *out, bool flag) {
    buffer_add_byte(out, (char)(TYPE_FLAG | (flag ? FLAG_IS_TRUE : 0)));
}

void spoe_add_address(struct buffer *out, const struct address *address) {
    size_t size = address_is_v4(address) ? 4 : 16;
    buffer_add_byte(out, size == 4 ? TYPE_IPV4 : TYPE_IPV6);
    buffer_add(out, (struct slice){(const char *)address->bytes + 16 - size, size});
}
