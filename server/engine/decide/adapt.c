/* A proportional-integral controller on logarithms. Load tends to be proportional to the limit,
 * so on logarithms the loop has one gain whatever the gauge's unit or the limit's size.
 *
 *     gauge   ___/^^^^--..________     target
 *     share   ^^^^\__
 *                    ^^--.._______     where the gauge meets its target, or the floor
 *
 * The gains leave it damped for a gauge that lags the limit by up to about ten seconds. */
#include "engine/decide/adapt.h"

#include <math.h>
#include <stdlib.h>

static const double SMOOTHING_SECONDS = 1.5;
static const double PROPORTIONAL_GAIN = 0.9;
static const double INTEGRAL_GAIN_PER_SECOND = 0.09;

static double clamp(double value, double low, double high) {
    return fmin(fmax(value, low), high);
}

void adaptation_read(struct adaptation *adaptation, double reading, int64_t now) {
    adaptation->has_reading = true;
    adaptation->reading = reading;
    adaptation->read_at = now;
}

void adaptation_step(struct adaptation *adaptation, const struct adapt *adapt, int64_t now,
                     int64_t elapsed_ms) {
    if (adapt->gauge.size == 0 || !adaptation->has_reading ||
        llabs(now - adaptation->read_at) > adapt->stale_ms) {
        *adaptation = (struct adaptation){0};
        return;
    }
    double seconds = clamp((double)elapsed_ms / SECOND_MS, 0, 1);
    double deepest_cut = -log(adapt->floor);
    double error = log(clamp(adaptation->reading / adapt->target, 0.25, 8));
    /* A whole limit keeps no credit from quiet times, so it starts to fall at once. */
    if (adaptation->settled == 0) {
        adaptation->error = fmax(adaptation->error, 0);
    }
    adaptation->error += (error - adaptation->error) * seconds / (SMOOTHING_SECONDS + seconds);
    adaptation->settled =
        clamp(adaptation->settled + INTEGRAL_GAIN_PER_SECOND * adaptation->error * seconds, 0,
              deepest_cut);
    adaptation->cut =
        clamp(adaptation->settled + PROPORTIONAL_GAIN * adaptation->error, 0, deepest_cut);
}

double adaptation_share(const struct adaptation *adaptation) {
    return exp(-adaptation->cut);
}

void adaptation_apply(const struct adaptation *adaptation, struct quota *quota) {
    if (adaptation->cut > 0) {
        double share = adaptation_share(adaptation);
        quota->count = llround(fmax((double)quota->count * share, 1));
        quota->burst = llround(fmax((double)quota->burst * share, 1));
    }
}
