/* credit.c: the admission policy. */
#include "runtime/credit.h"

#include "runtime/buffer.h"

/* A client's window grows as it takes replies, so a client that never reads holds little. */
#define FIRST_WINDOW (256 * KIB)
#define WIDEST_WINDOW (16 * MIB)

bool credit_is_spent(const struct credit *credit, size_t cost)
{
    return credit->usage.requests >= CREDIT_MAX_REQUESTS ||
           (credit->usage.requests && credit->usage.bytes + cost > FIRST_WINDOW + credit->earned);
}

/* The last quarter of the pool is handed out only up to CREDIT_FLOOR for each client. */
static size_t share(void)
{
    return subtract_or_zero(buffer_pool_available(), buffer_pool_capacity() / 4) / 2;
}

bool credit_allows(const struct credit *credit, const struct usage *inside, size_t cost)
{
    if (credit_is_spent(credit, cost) ||
        credit->usage.bytes + cost > max_u64(share(), CREDIT_FLOOR))
        return false;
    return inside->requests < fiber_pool_available() &&
           (!inside->requests || inside->bytes + cost <= buffer_pool_available());
}

void credit_take(struct credit *credit, size_t cost)
{
    credit->usage.requests++;
    credit->usage.bytes += cost;
}

void credit_repay(struct credit *credit, size_t cost)
{
    credit->usage.requests--;
    credit->usage.bytes -= cost;
    credit->earned = min_u64(credit->earned + cost, WIDEST_WINDOW - FIRST_WINDOW);
}

bool memory_is_rationed(void)
{
    return share() < CREDIT_FLOOR;
}

bool memory_is_scarce(void)
{
    return buffer_pool_available() < buffer_pool_capacity() / 2;
}

bool memory_is_ample(void)
{
    return buffer_pool_available() > buffer_pool_capacity() / 8 * 7;
}
