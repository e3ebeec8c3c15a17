/* Structured log lines. A thread of its own writes them from a bounded queue, so a stuck reader
 * stalls nothing. Each topic has its own rate; what is left out is counted and reported.
 * Call from the loop's thread. A NULL logger is valid and writes nothing. */
#pragma once

#include "base/slice.h"

enum log_format { LOG_FORMAT_LOGFMT, LOG_FORMAT_JSON };
enum log_level { LOG_LEVEL_DEBUG, LOG_LEVEL_INFO, LOG_LEVEL_WARN, LOG_LEVEL_ERROR };
enum log_topic {
    LOG_TOPIC_NODE,
    LOG_TOPIC_VIOLATION,
    LOG_TOPIC_BAN,
    LOG_TOPIC_FETCH,
    LOG_TOPIC_ADMIN,
    LOG_TOPIC_STORE,
    LOG_TOPIC_FRONT,
    LOG_TOPIC_COUNT
};

struct log_settings {
    enum log_format format;
    enum log_level level;
    int64_t lines_per_second; /* for each topic; 0 for no bound */
};

struct log_field {
    const char *name;
    enum { LOG_FIELD_TEXT, LOG_FIELD_NUMBER, LOG_FIELD_FLAG } type;
    struct slice text; /* cut at 512 bytes; the field is left out when `data` is NULL */
    int64_t number;
};

#define LOG_SLICE(key, value) ((struct log_field){key, LOG_FIELD_TEXT, (value), 0})
#define LOG_TEXT(key, value) LOG_SLICE(key, slice_of(value))
#define LOG_NUMBER(key, value) ((struct log_field){key, LOG_FIELD_NUMBER, {0}, (int64_t)(value)})
#define LOG_FLAG(key, value) ((struct log_field){key, LOG_FIELD_FLAG, {0}, (value)})

/* LOG(logger, STORE, WARN, "redis_down", LOG_TEXT("error", why)); a line that is left out does
 * not evaluate its fields. */
#define LOG(logger, topic, level, event, ...)                                                      \
    do {                                                                                           \
        if (log_admit(logger, LOG_TOPIC_##topic, LOG_LEVEL_##level)) {                             \
            const struct log_field log_fields[] = {__VA_ARGS__};                                   \
            log_write(logger, LOG_LEVEL_##level, event, log_fields, COUNT_OF(log_fields));         \
        }                                                                                          \
    } while (0)

struct logger;

struct logger *log_open(int descriptor, const struct log_settings *settings);
void log_configure(struct logger *logger, const struct log_settings *settings);
/* Gives the queue a moment to drain, and no more. */
void log_close(struct logger *logger);

/* Whether to write a line now. A no for reasons of rate is counted. */
bool log_admit(struct logger *logger, enum log_topic topic, enum log_level level);
void log_write(struct logger *logger, enum log_level level, const char *event,
               const struct log_field *fields, size_t count);
/* Call now and then: reports what was left out, at most once a second. */
void log_tidy(struct logger *logger);
int64_t log_left_out(const struct logger *logger);
