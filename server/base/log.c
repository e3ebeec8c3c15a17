#include "base/log.h"

#include "base/alloc.h"
#include "base/clock.h"
#include "base/duration.h"
#include "base/encoding.h"
#include "base/escape.h"
#include "base/log_queue.h"

#include <stdlib.h>
#include <time.h>

enum { FIELD_TEXT_MAX = 512 };

static const char *const level_names[] = {"debug", "info", "warn", "error"};
static const char *const topic_names[LOG_TOPIC_COUNT] = {"node",  "violation", "ban",  "fetch",
                                                         "admin", "store",     "front"};

struct topic {
    int64_t second; /* that `admitted` is about */
    int64_t admitted;
    int64_t unreported;
};

struct logger {
    struct log_settings settings;
    struct log_queue *queue;
    struct buffer line;
    struct topic topics[LOG_TOPIC_COUNT];
    enum log_topic last_admitted;
    int64_t left_out;
    int64_t reported_second;
};

static int64_t steady_second(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
    return now.tv_sec;
}

static bool needs_quotes(struct slice text) {
    for (size_t i = 0; i < text.size; i++) {
        unsigned char byte = (unsigned char)text.data[i];
        if (byte <= ' ' || byte > '~' || byte == '"' || byte == '=' || byte == '\\') {
            return true;
        }
    }
    return text.size == 0;
}

static void add_text(struct buffer *line, bool json, struct slice text) {
    text = utf8_cut(text, FIELD_TEXT_MAX);
    if (!json && !needs_quotes(text)) {
        buffer_add(line, text);
        return;
    }
    buffer_add_byte(line, '"');
    escape_json(line, text);
    buffer_add_byte(line, '"');
}

static void add_field(struct buffer *line, bool json, struct log_field field) {
    if (field.type == LOG_FIELD_TEXT && !field.text.data) {
        return;
    }
    buffer_add(line, json ? SLICE(",\"") : SLICE(" "));
    buffer_add(line, slice_of(field.name));
    buffer_add(line, json ? SLICE("\":") : SLICE("="));
    if (field.type == LOG_FIELD_TEXT) {
        add_text(line, json, field.text);
    } else if (field.type == LOG_FIELD_NUMBER) {
        buffer_add_integer(line, field.number);
    } else {
        buffer_add(line, field.number ? SLICE("true") : SLICE("false"));
    }
}

static void add_time(struct buffer *line, bool json) {
    int64_t now = clock_now(clock_of_system());
    buffer_add(line, json ? SLICE("{\"time\":\"") : SLICE("time="));
    moment_format(line, now);
    line->data[line->size - 1] = '.';
    for (int place = 100; place > 0; place /= 10) {
        buffer_add_byte(line, (char)('0' + now / place % 10));
    }
    buffer_add(line, json ? SLICE("Z\"") : SLICE("Z"));
}

static bool queue_line(struct logger *logger, enum log_level level, const char *event,
                       const struct log_field *fields, size_t count) {
    bool json = logger->settings.format == LOG_FORMAT_JSON;
    struct buffer *line = &logger->line;
    line->size = 0;
    add_time(line, json);
    add_field(line, json, LOG_TEXT("level", level_names[level]));
    add_field(line, json, LOG_TEXT("event", event));
    for (size_t i = 0; i < count; i++) {
        add_field(line, json, fields[i]);
    }
    buffer_add(line, json ? SLICE("}\n") : SLICE("\n"));
    return log_queue_add(logger->queue, buffer_slice(line));
}

static void leave_out(struct logger *logger, enum log_topic topic) {
    logger->topics[topic].unreported++;
    logger->left_out++;
}

static void report_left_out(struct logger *logger) {
    for (size_t i = 0; i < LOG_TOPIC_COUNT; i++) {
        struct topic *topic = &logger->topics[i];
        const struct log_field fields[] = {LOG_TEXT("topic", topic_names[i]),
                                           LOG_NUMBER("lines", topic->unreported)};
        if (topic->unreported > 0 &&
            queue_line(logger, LOG_LEVEL_WARN, "log_lines_left_out", fields, COUNT_OF(fields))) {
            topic->unreported = 0;
        }
    }
}

struct logger *log_open(int descriptor, const struct log_settings *settings) {
    struct logger *logger = must_alloc(sizeof *logger);
    logger->settings = *settings;
    logger->queue = log_queue_open(descriptor);
    return logger;
}

void log_configure(struct logger *logger, const struct log_settings *settings) {
    if (logger) {
        logger->settings = *settings;
    }
}

void log_close(struct logger *logger) {
    if (logger) {
        report_left_out(logger);
        log_queue_close(logger->queue);
        buffer_free(&logger->line);
        free(logger);
    }
}

bool log_admit(struct logger *logger, enum log_topic topic, enum log_level level) {
    if (!logger || level < logger->settings.level) {
        return false;
    }
    struct topic *use = &logger->topics[topic];
    int64_t second = steady_second();
    if (use->second != second) {
        use->second = second;
        use->admitted = 0;
    }
    int64_t most = logger->settings.lines_per_second;
    if (most > 0 && use->admitted >= most) {
        leave_out(logger, topic);
        return false;
    }
    use->admitted++;
    logger->last_admitted = topic;
    return true;
}

void log_write(struct logger *logger, enum log_level level, const char *event,
               const struct log_field *fields, size_t count) {
    if (logger && !queue_line(logger, level, event, fields, count)) {
        leave_out(logger, logger->last_admitted);
    }
}

void log_tidy(struct logger *logger) {
    int64_t second = steady_second();
    if (logger && logger->reported_second != second) {
        logger->reported_second = second;
        report_left_out(logger);
    }
}

int64_t log_left_out(const struct logger *logger) {
    return logger ? logger->left_out : 0;
}
