/* access.c: prints who can read and write each export. */
#include <stdio.h>

#include "ctl.h"

#define MOST_VOLUMES_SHOWN 8
#define WHO_WIDTH 24

static void print_member(const char *before, const json_t *object, const char *key)
{
    fputs(before, stdout);
    print_value(json_object_get(object, key));
}

static void print_grant(const json_t *grant, const char *who, const char *through_key)
{
    printf("  %-5s", json_member_text(grant, "access"));
    print_escaped("  ", who);
    printf("%*s", (int)subtract_or_zero(WHO_WIDTH, strlen(who)), "");
    print_member("  through ", grant, through_key);
    print_member("  by ", grant, "line");
    putchar('\n');
}

static void print_volumes(const json_t *volumes)
{
    size_t count = json_array_size(volumes);

    fputs(count ? "  serves" : "  serves no volume now", stdout);
    for (size_t i = 0; i < min_u64(count, MOST_VOLUMES_SHOWN); i++)
        print_escaped(" ", json_string_value(json_array_get(volumes, i)));
    if (count > MOST_VOLUMES_SHOWN)
        printf(" and %zu more, which --json lists", count - MOST_VOLUMES_SHOWN);
    putchar('\n');
}

static void print_export(const json_t *export)
{
    const json_t *clients = json_object_get(export, "clients"), *item;
    const json_t *device = json_object_get(export, "device");
    size_t index;

    print_member("\nexport ", export, "name");
    print_member(" on ", export, "on");
    print_member("  at ", export, "line");
    putchar('\n');
    if (json_object_get(export, "volumes"))
        print_volumes(json_object_get(export, "volumes"));
    json_array_foreach (clients, index, item)
        print_grant(item, json_member_text(item, "who"), "through");
    if (device)
        print_grant(device, "whoever may open it", "path");
    else if (!json_array_size(clients))
        puts("  nobody can read or write");
    json_array_foreach (json_object_get(export, "limited-by"), index, item) {
        print_member("  limited by export ", item, "export");
        print_member(" at ", item, "line");
        putchar('\n');
    }
    print_member("  written by ", export, "written-by");
    json_array_foreach (json_object_get(export, "writers"), index, item)
        print_member(index ? ", " : "; now by ", item, "host");
    putchar('\n');
}

static void print_socket(const char *title, const json_t *socket)
{
    if (!socket)
        return;
    print_member(title, socket, "who");
    print_member("  through ", socket, "through");
    print_member("  by ", socket, "line");
    putchar('\n');
}

void print_access(const json_t *result)
{
    const json_t *item;
    size_t index;

    print_member("listen   ", result, "listeners");
    print_member("\ntls      ", result, "tls");
    putchar('\n');
    print_socket("control  ", json_object_get(result, "control"));
    print_socket("metrics  ", json_object_get(result, "metrics"));
    json_array_foreach (json_object_get(result, "devices"), index, item) {
        print_member("device   ", item, "device");
        print_member(" shows ", item, json_object_get(item, "export") ? "export" : "uri");
        putchar('\n');
    }
    json_array_foreach (json_object_get(result, "exports"), index, item)
        print_export(item);
}
