/* Frames and their messages in, and an answer that quotes them out. */
#include "fuzz/fuzz.h"

#include "front/spoe/frame.h"
#include "front/spoe/variables.h"

static void answer(const struct spoe_frame *frame, const struct spoe_message *message) {
    struct decision decision = {.rule = message->name,
                                .wait_ms = -1,
                                .degraded = true,
                                .is_tor = true,
                                .ban_ms = 1,
                                .ban_is_global = true};
    for (size_t i = 0; i < message->count && i < DECISION_HEADERS_MAX; i++) {
        decision.headers[decision.header_count++] = message->arguments[i];
        decision.client = decision.body = message->arguments[i].value;
    }
    struct buffer out = {0};
    size_t start = spoe_start_frame(&out, SPOE_ACK, frame->stream_id, frame->frame_id);
    spoe_add_decision(&out, &decision, SPOE_FRAME_MIN);
    spoe_finish_frame(&out, start);

    struct slice written = buffer_slice(&out);
    struct spoe_frame ack;
    REQUIRE(spoe_take_frame(&written, SPOE_FRAME_MIN, &ack) == SPOE_READ && written.size == 0);
    REQUIRE(ack.stream_id == frame->stream_id && ack.frame_id == frame->frame_id);
    buffer_free(&out);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    struct slice input = {(const char *)data, size};
    struct arena arena = {0};
    struct spoe_frame frame;
    struct spoe_message message;
    while (spoe_take_frame(&input, SPOE_FRAME_MAX, &frame) == SPOE_READ) {
        while (spoe_take_message(&frame.payload, &arena, &message)) {
            answer(&frame, &message);
        }
    }
    arena_free(&arena);
    return 0;
}
