#include "replay/report/sheets.h"

#include "base/escape.h"
#include "engine/stats.h"

#include <stdlib.h>

void format_count(struct buffer *out, int64_t count) {
    char digits[INTEGER_TEXT_SIZE];
    size_t size = integer_format(count, digits);
    for (size_t i = 0; i < size; i++) {
        if (i > 0 && (size - i) % 3 == 0) {
            buffer_add_byte(out, ',');
        }
        buffer_add_byte(out, digits[i]);
    }
}

void format_counted(struct buffer *out, int64_t count, const char *noun) {
    format_count(out, count);
    buffer_printf(out, " %s%s", noun, count == 1 ? "" : "s");
}

void format_share(struct buffer *out, int64_t part, int64_t whole) {
    double percent = 100.0 * (double)part / (double)whole;
    if (part == 0 || part == whole) {
        buffer_printf(out, "%.0f%%", percent);
    } else if (percent < 0.01 || percent > 99.9) {
        buffer_printf(out, percent < 1 ? "under 0.01%%" : "over 99.9%%");
    } else {
        buffer_printf(out, "%.*f%%", percent < 0.1 ? 2 : 1, percent);
    }
}

const char *policy_name_of(const struct trial *trial) {
    return trial->config->path ? trial->config->path : "The default policy";
}

static void start_sheet(struct sheets *sheets, const char *title, const char *const *columns,
                        size_t column_count, size_t rows) {
    sheets->sheets[sheets->count++] = (struct sheet){
        title, columns, column_count,
        arena_alloc(&sheets->arena, (rows + 1) * column_count * sizeof(struct slice))};
}

static void end_cell(struct sheets *sheets) {
    struct sheet *sheet = &sheets->sheets[sheets->count - 1];
    sheet->cells[sheet->cell_count++] = arena_copy(&sheets->arena, buffer_slice(&sheets->cell));
    sheets->cell.size = 0;
}

static void add_text(struct sheets *sheets, struct slice text) {
    escape_line(&sheets->cell, text);
    end_cell(sheets);
}

static void add_count(struct sheets *sheets, int64_t count) {
    format_count(&sheets->cell, count);
    end_cell(sheets);
}

static void add_rule(struct sheets *sheets, struct trial *trial, const struct rule *rule,
                     const struct limit *limit) {
    const struct rule_stats *stats = engine_rule_stats(trial->engine, rule);
    const struct rule_refusals *refusals = trial_refusals_of(trial, rule);
    add_text(sheets, rule->name);
    if (!limit) {
        buffer_printf(&sheets->cell, rule->selector.exempts ? "allow" : "deny");
    } else if (limit->quota.algorithm == ALGORITHM_CONCURRENT) {
        format_count(&sheets->cell, limit->quota.count);
        buffer_printf(&sheets->cell, " at once");
    } else {
        rate_format(&sheets->cell, (struct rate){limit->quota.count, limit->quota.period_ms});
    }
    end_cell(sheets);
    add_count(sheets, stats->matched);
    add_count(sheets, refusals->by_rule);
    add_count(sheets, stats->bans);
    add_count(sheets, refusals->by_ban);
    trial_explain_blind_spot(trial, rule, limit, &sheets->cell);
    if (sheets->cell.size > 0) {
        struct slice why = arena_copy(&sheets->arena, buffer_slice(&sheets->cell));
        sheets->cell.size = 0;
        buffer_printf(&sheets->cell, "not exercised: %s", why.data);
    } else if (rule->shadow || stats->delayed > 0) {
        buffer_printf(&sheets->cell, rule->shadow ? "in shadow: would refuse " : "delayed ");
        format_count(&sheets->cell, rule->shadow ? stats->shadow_hits : stats->delayed);
    }
    end_cell(sheets);
}

static void add_rules(struct sheets *sheets, const char *title, struct trial *trial) {
    static const char *const columns[] = {
        "Rule", "Does", ">Matched", ">Refused", ">Bans", ">Refused by bans", ""};
    const struct policy *policy = trial->config->policy;
    start_sheet(sheets, title, columns, COUNT_OF(columns),
                policy->filter_count + policy->limit_count);
    for (size_t i = 0; i < policy->filter_count; i++) {
        add_rule(sheets, trial, &policy->filters[i].rule, NULL);
    }
    for (size_t i = 0; i < policy->limit_count; i++) {
        add_rule(sheets, trial, &policy->limits[i].rule, &policy->limits[i]);
    }
}

/* Starts a sheet of a roster's highest records, unless there are none. */
static const void **start_ranking(struct sheets *sheets, struct sheet sheet,
                                  const struct roster *roster, int64_t (*score)(const void *),
                                  size_t rows) {
    const void **ranked = arena_alloc(&sheets->arena, (rows + 1) * sizeof(void *));
    size_t count = roster_rank(roster, score, ranked, rows);
    if (count > 0) {
        start_sheet(sheets, sheet.title, sheet.columns, sheet.column_count, count);
        size_t scoring = 0;
        for (size_t i = 0; i < roster_count(roster); i++) {
            scoring += score(roster->records[i]) > 0;
        }
        sheets->sheets[sheets->count - 1].rows_left_out = scoring - count;
    }
    return ranked;
}

static void add_bans(struct sheets *sheets, const struct trial *trial, size_t rows) {
    static const char *const columns[] = {"Subject", ">Bans", ">Longest", "By rule", "First"};
    const void **ranked = start_ranking(sheets, (struct sheet){"Bans", columns, COUNT_OF(columns)},
                                        &trial->banned, ban_score, rows);
    for (; *ranked; ranked++) {
        const struct banned_subject *banned = *ranked;
        add_text(sheets, banned->named.name);
        add_count(sheets, banned->bans);
        duration_format(&sheets->cell, banned->longest_ms);
        end_cell(sheets);
        add_text(sheets, banned->rule);
        moment_format(&sheets->cell, banned->first_at);
        end_cell(sheets);
    }
}

static void add_clients(struct sheets *sheets, const struct replay *replay, const char *title,
                        int64_t (*score)(const void *), size_t rows) {
    static const char *const plain[] = {"Client", ">Requests", ">Refused", ">Peak/min",
                                        "User agents"};
    static const char *const changed[] = {"Client", ">Requests", ">Changed", ">Peak/min",
                                          "User agents"};
    bool shows_change = score == client_new_denials || score == client_new_admissions;
    struct sheet sheet = {title, shows_change ? changed : plain, COUNT_OF(plain)};
    for (const void **ranked = start_ranking(sheets, sheet, &replay->clients.roster, score, rows);
         *ranked; ranked++) {
        const struct client *client = *ranked;
        add_text(sheets, client->named.name);
        add_count(sheets, client->requests);
        add_count(sheets, shows_change ? score(client) : client->denied);
        add_count(sheets, client->peak_minute);
        for (size_t i = 0; i < AGENTS_KEPT && client->agents[i].text; i++) {
            buffer_printf(&sheets->cell, "%s", i > 0 ? " | " : "");
            escape_line(&sheets->cell, slice_of(client->agents[i].text));
        }
        end_cell(sheets);
    }
}

void sheets_build(struct sheets *sheets, struct replay *replay, size_t rows) {
    *sheets = (struct sheets){0};
    notes_write(replay, &sheets->notes);
    add_rules(sheets, "Rules", replay->trial);
    if (replay->compared) {
        add_rules(sheets, "Rules of the compared policy", replay->compared);
    }
    add_clients(sheets, replay, "Newly refused", client_new_denials, rows);
    add_clients(sheets, replay, "Newly admitted", client_new_admissions, rows);
    add_bans(sheets, replay->trial, rows);
    add_clients(sheets, replay, "Most refused clients", client_denials, rows);
    add_clients(sheets, replay, "Busiest clients", client_busyness, rows);
    add_clients(sheets, replay, "Fastest clients, by requests a minute", client_speed, rows);
}

void sheets_free(struct sheets *sheets) {
    buffer_free(&sheets->notes);
    buffer_free(&sheets->cell);
    arena_free(&sheets->arena);
}
