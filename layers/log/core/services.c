/* services.c: the table of services, and how much each one stores. */
#include "space.h"

struct service *log_service(struct log *log, uint16_t id)
{
    return &log->services[id];
}

void log_count_usage(struct log *log, uint16_t id, struct usage more)
{
    struct usage *usages[] = {&log->services[id].usage, &log->space.usage};

    for (size_t i = 0; i < VIOLA_COUNT_OF(usages); i++) {
        usages[i]->charged += more.charged;
        usages[i]->blocks += more.blocks;
    }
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
    log_count_usage(log, id, (struct usage){-usage.charged, -usage.blocks});
}
