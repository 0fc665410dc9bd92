/* services.c: the table of services, how much each one stores, and the room that each has. */
#include "space.h"

struct service *log_service(struct log *log, uint16_t id)
{
    return &log->services[id];
}

static uint64_t less(uint64_t amount, uint64_t taken)
{
    return amount - viola_min(amount, taken);
}

/* What is left of `limit` after the live data, the map and the reservations of the other services.
 */
static uint64_t left_for(const struct log *log, const struct service *service, uint64_t limit)
{
    return less(limit, space_used(log) + log->reserved - service->reserved);
}

/* What has been granted outlasts a loss of capacity, as far as the cleaner can cope. */
uint64_t log_room_for(const struct log *log, uint16_t id)
{
    const struct service *service = &log->services[id];

    return viola_max(left_for(log, service, log->capacity),
                     viola_min(service->granted, less(space_limit(log), space_used(log))));
}

bool log_admits(const struct log *log, uint16_t id, uint64_t growth, bool has_new_blocks)
{
    return growth <= log_room_for(log, id) ||
           (!has_new_blocks && growth <= left_for(log, &log->services[id], space_limit(log)));
}

/* The services may reserve more than there is. The first to ask then keeps what it has got. */
static void grant(struct log *log, struct service *service, uint64_t growth)
{
    log->space.granted -= service->granted;

    uint64_t left = less(log->capacity, space_used(log) + log->space.granted);
    service->granted =
        viola_min(service->reserved, viola_max(left, less(service->granted, growth)));
    log->space.granted += service->granted;
}

void log_reserve(struct log *log, uint16_t id, uint64_t charged)
{
    struct service *service = &log->services[id];
    uint64_t more = charged - service->reserved;

    log->reserved += more;
    service->reserved = charged;
    grant(log, service, 0);
    if (more)
        space_report_usage(log);
}

void log_count_usage(struct log *log, uint16_t id, struct usage more)
{
    struct usage *usages[] = {&log->services[id].usage, &log->space.usage};

    for (size_t i = 0; i < VIOLA_COUNT_OF(usages); i++) {
        usages[i]->charged += more.charged;
        usages[i]->blocks += more.blocks;
    }
    grant(log, &log->services[id], (int64_t)more.charged > 0 ? more.charged : 0);
    if (log->services[id].type)
        log->services[id].type->counted(log, id);
}

int log_add_service(struct log *log, uint16_t id, const struct service_type *type)
{
    struct usage usage;
    int err = viola_get(log->node, TABLE_USAGE, &(uint64_t){id}, &usage);

    if (err && err != -ENOENT)
        return err;
    log->services[id] = (struct service){0};
    log_count_usage(log, id, usage);
    log->services[id].type = type;
    return 0;
}

void log_remove_service(struct log *log, uint16_t id)
{
    struct usage usage = log->services[id].usage;

    log->services[id].type = NULL;
    log->reserved -= log->services[id].reserved;
    log->services[id].reserved = 0;
    log_count_usage(log, id, (struct usage){-usage.charged, -usage.blocks});
}
