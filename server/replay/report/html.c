/* One page with no script and nothing to load. */
#include "base/escape.h"
#include "embedded/report_css.h"
#include "embedded/theme_css.h"
#include "replay/report/report.h"
#include "replay/report/sheets.h"

#include <inttypes.h>
#include <math.h>

static void add(struct buffer *out, const char *markup) {
    buffer_add(out, slice_of(markup));
}

static void add_figure(struct buffer *out, const char *class, int64_t count, const char *label) {
    buffer_printf(out, "<div class=\"%s\"><dt>%s</dt><dd>", class, label);
    format_count(out, count);
    add(out, "</dd></div>");
}

static void add_headline(struct buffer *out, const struct replay *replay) {
    const struct trial *trial = replay->trial;
    add(out, "<header><p class=\"brand\">Penstock replay</p><h1>");
    escape_html(out, slice_of(policy_name_of(trial)));
    add(out, " would refuse ");
    format_share(out, trial->denied, trial->requests);
    add(out, " of this traffic</h1><p class=\"quiet\">");
    moment_format(out, replay->first_ms);
    add(out, " to ");
    moment_format(out, replay->last_ms);
    if (replay->compared) {
        add(out, "; compared with ");
        escape_html(out, slice_of(policy_name_of(replay->compared)));
    }
    add(out, "</p></header><dl class=\"figures\">");
    add_figure(out, "", trial->requests, "Requests");
    add_figure(out, "", (int64_t)roster_count(&replay->clients.roster), "Clients");
    add_figure(out, "bad", trial->denied, "Refused");
    add_figure(out, "", trial->bans, "Bans");
    if (replay->compared) {
        add_figure(out, "bad", replay->newly_denied, "Newly refused");
        add_figure(out, "", replay->newly_allowed, "Newly admitted");
    }
    add(out, "</dl>");
}

static void add_timeline(struct buffer *out, const struct timeline *timeline) {
    int64_t highest = 1;
    for (int i = 0; i < timeline->count; i++) {
        int64_t total = timeline->steps[i].allowed + timeline->steps[i].denied;
        highest = total > highest ? total : highest;
    }
    add(out, "<section><h2>Timeline</h2><p class=\"quiet\"><span class=\"key allowed\"></span>"
             "allowed <span class=\"key denied\"></span>refused &middot; a bar is ");
    duration_format(out, timeline->step_ms);
    add(out, ", and the tallest is ");
    format_count(out, highest);
    add(out, " requests</p><div class=\"chart timeline\" role=\"img\" "
             "aria-label=\"Allowed and refused requests over time\">");
    for (int i = 0; i < timeline->count; i++) {
        struct timeline_step step = timeline->steps[i];
        add(out, "<div title=\"");
        moment_format(out, timeline->start_ms + i * timeline->step_ms);
        buffer_printf(out, ": %" PRId64 " allowed, %" PRId64 " refused\">", step.allowed,
                      step.denied);
        buffer_printf(out,
                      "<i class=\"denied\" style=\"height:%.1f%%\"></i>"
                      "<i class=\"allowed\" style=\"height:%.1f%%\"></i></div>",
                      100.0 * (double)step.denied / (double)highest,
                      100.0 * (double)step.allowed / (double)highest);
    }
    add(out, "</div><p class=\"axis\"><span>");
    moment_format(out, timeline->start_ms);
    add(out, "</span><span>");
    moment_format(out, timeline->start_ms + timeline->count * timeline->step_ms);
    add(out, "</span></p></section>");
}

/* Both axes are logarithmic: the few subjects in the tail are the ones that matter. */
static void add_spread_chart(struct buffer *out, const struct spread *spread) {
    double limit_place = log2((double)spread->current) + 1;
    int bins = (int)fmin(fmax(spread->bin_count, ceil(limit_place) + 1), SPREAD_BINS);
    add(out, "<div class=\"chart spread\" role=\"img\" aria-label=\"Subjects by their peak\">");
    for (int i = 0; i < bins; i++) {
        add(out, "<div>");
        if (spread->bins[i] > 0) {
            add(out, "<b>");
            format_count(out, spread->bins[i]);
            add(out, "</b>");
        }
        buffer_printf(out, "<i class=\"%s\" style=\"height:%.1f%%\"></i></div>",
                      i >= limit_place ? "denied" : "allowed",
                      80 * log1p((double)spread->bins[i]) / log1p((double)spread->subjects));
    }
    buffer_printf(out, "<span class=\"limit\" style=\"left:%.1f%%\"><span>limit ",
                  100 * limit_place / bins);
    format_count(out, spread->current);
    add(out, "</span></span></div><p class=\"axis bins\">");
    for (int i = 0; i < bins; i++) {
        static const char *const units[] = {"", "K", "M", "G", "T"};
        buffer_printf(out, "<span>%d%s</span>", 1 << i % 10, units[i / 10]);
    }
    add(out, "</p>");
}

static void add_spread(struct buffer *out, const struct limit *limit, const struct spread *spread) {
    add(out, "<section><h2>Peaks under ");
    escape_html(out, limit->rule.name);
    add(out, "</h2><p class=\"quiet\">Subjects by the height that they need. ");
    format_count(out, spread->above_current);
    add(out, " of ");
    format_count(out, spread->subjects);
    add(out, " need more than <code>");
    peaks_format_line(limit, spread->current, out);
    add(out, "</code>.</p>");
    add_spread_chart(out, spread);
    add(out, "<p><code>");
    peaks_format_line(limit, spread->p99, out);
    add(out, "</code> leaves 99% untouched, and <code>");
    peaks_format_line(limit, spread->p999, out);
    add(out, "</code> 99.9%.</p></section>");
}

static void add_sheet(struct buffer *out, const struct sheet *sheet) {
    buffer_printf(out,
                  "<section><h2>%s</h2><div class=\"scroll\" tabindex=\"0\" role=\"region\" "
                  "aria-label=\"%s\"><table><thead><tr>",
                  sheet->title, sheet->title);
    for (size_t i = 0; i < sheet->column_count; i++) {
        bool is_number = sheet->columns[i][0] == '>';
        buffer_printf(out, "<th%s>%s</th>", is_number ? " class=\"number\"" : "",
                      sheet->columns[i] + is_number);
    }
    add(out, "</tr></thead><tbody>");
    for (size_t row = 0; row < sheet->cell_count; row += sheet->column_count) {
        add(out, "<tr>");
        for (size_t i = 0; i < sheet->column_count; i++) {
            add(out, sheet->columns[i][0] == '>' ? "<td class=\"number\">" : "<td>");
            escape_html(out, sheet->cells[row + i]);
            add(out, "</td>");
        }
        add(out, "</tr>\n");
    }
    add(out, "</tbody></table></div>");
    if (sheet->rows_left_out > 0) {
        add(out, "<p class=\"quiet\">and ");
        format_count(out, (int64_t)sheet->rows_left_out);
        add(out, " more</p>");
    }
    add(out, "</section>\n");
}

void report_html(struct replay *replay, size_t rows, struct buffer *out) {
    struct sheets sheets;
    sheets_build(&sheets, replay, rows);
    add(out, "<!doctype html>\n<html lang=\"en\"><head><meta charset=\"utf-8\">"
             "<meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">"
             "<meta http-equiv=\"Content-Security-Policy\" "
             "content=\"default-src 'none'; style-src 'unsafe-inline'\">"
             "<title>Penstock replay</title><style>\n");
    add(out, embedded_theme_css);
    add(out, embedded_report_css);
    add(out, "</style></head><body><main>");
    add_headline(out, replay);
    if (sheets.notes.size > 0) {
        add(out, "<section class=\"notes\">");
        struct slice rest = buffer_slice(&sheets.notes);
        for (struct slice line; slice_cut(&rest, '\n', &line);) {
            add(out, "<p>");
            escape_html(out, line);
            add(out, "</p>");
        }
        add(out, "</section>");
    }
    add_timeline(out, &replay->timeline);
    add_sheet(out, &sheets.sheets[0]);
    const struct policy *policy = replay->trial->config->policy;
    for (size_t i = 0; i < policy->limit_count; i++) {
        struct spread spread;
        if (peaks_spread(replay->peaks, i, &spread)) {
            add_spread(out, &policy->limits[i], &spread);
        }
    }
    for (size_t i = 1; i < sheets.count; i++) {
        add_sheet(out, &sheets.sheets[i]);
    }
    add(out, "</main></body></html>\n");
    sheets_free(&sheets);
}
