/*
 * pacing.c: when the cleaner is needed, and how fast services may append meanwhile.
 *
 * While space is short, services append only what the cleaner has earned, stripe by stripe: up to
 * twice the space that it frees, and less the shorter space is. So they wait often and briefly.
 */
#include "cleaner.h"

#define MOST_CREDIT ((int64_t)(2 * NARROW_BODY_BYTES))

bool cleaner_is_needed(const struct log *log)
{
    return log->space.free < log->space.budget.low;
}

void cleaner_wake(struct log *log)
{
    if (!cleaner_is_needed(log))
        return;
    log->cleaner.is_wanted = true;
    viola_wake(&log->cleaner.wanted);
}

bool cleaner_holds_back(const struct log *log)
{
    return log->cleaner.is_running && log->cleaner.credit < 0 &&
           free_or_emptied(&log->space) < log->space.budget.low;
}

void cleaner_charge(struct log *log, uint64_t bytes)
{
    int64_t credit = log->cleaner.credit - (int64_t)bytes;

    log->cleaner.credit = credit < -MOST_CREDIT ? -MOST_CREDIT : credit;
}

void cleaner_earn(struct log *log, uint64_t bytes)
{
    const struct budget *budget = &log->space.budget;
    uint64_t above = viola_max(free_or_emptied(&log->space), budget->reserve) - budget->reserve;
    double share = (double)above / (double)(budget->low - budget->reserve);
    int64_t credit = log->cleaner.credit + (int64_t)(2 * share * (double)bytes);

    log->cleaner.credit = credit > MOST_CREDIT ? MOST_CREDIT : credit;
    viola_wake(&log->staging.room);
}
