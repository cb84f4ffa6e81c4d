/* The attributes of an HDF5 group as settings. */
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "core/text.h"
#include "io/format.h"
#include "io/hdf5/private.h"

enum { MAX_TEXT_BYTES = 1 << 20, MAX_LIST = 64, ATTRIBUTE_RESERVE = 4 << 10 };

static ua_status write_attribute(ua_h5 *file, hid_t group, const ua_setting *setting,
                                 ua_error *error)
{
    int64_t bytes = (int64_t)(strlen(setting->key) + strlen(setting->value));
    UA_TRY(ua_h5_reserve(file, ATTRIBUTE_RESERVE + 2 * bytes, error));
    hid_t text = H5Tcopy(H5T_C_S1), space = H5Screate(H5S_SCALAR), type = text;
    H5Tset_size(text, H5T_VARIABLE);
    H5Tset_cset(text, H5T_CSET_UTF8);
    int64_t whole;
    double real;
    const void *value = &setting->value;
    if (ua_parse_int(setting->value, &whole)) {
        type = H5T_NATIVE_INT64;
        value = &whole;
    } else if (ua_parse_real(setting->value, &real)) {
        type = H5T_NATIVE_DOUBLE;
        value = &real;
    }
    if (H5Aexists(group, setting->key) > 0)
        H5Adelete(group, setting->key);
    hid_t attribute = H5Acreate2(group, setting->key, type, space, H5P_DEFAULT, H5P_DEFAULT);
    ua_status status = attribute < 0 || H5Awrite(attribute, type, value) < 0
                           ? ua_h5_fail(file, "write the attribute", setting->key, error)
                           : UA_OK;
    ua_h5_drop(attribute);
    ua_h5_drop(space);
    ua_h5_drop(text);
    return status;
}

ua_status ua_h5_write_attributes(ua_h5 *file, const char *group, const ua_settings *settings,
                                 ua_error *error)
{
    UA_H5_ENTER;
    hid_t id = H5Oopen(file->id, group, H5P_DEFAULT);
    if (id < 0)
        id = H5Gcreate2(file->id, group, H5P_DEFAULT, H5P_DEFAULT, H5P_DEFAULT);
    ua_status status = id < 0 ? ua_h5_fail(file, "make the group", group, error) : UA_OK;
    for (int i = 0; status == UA_OK && i < settings->count; i++)
        status = write_attribute(file, id, &settings->items[i], error);
    ua_h5_drop(id);
    return status;
}

ua_status ua_h5_stamp(ua_h5 *file, const char *kind, int format, ua_error *error)
{
    ua_settings stamp = {0};
    ua_status status = ua_format_stamp(&stamp, kind, format, error);
    if (status == UA_OK)
        status = ua_h5_write_attributes(file, "/", &stamp, error);
    ua_settings_release(&stamp);
    return status;
}

static bool print_text(hid_t attribute, hid_t type, FILE *out)
{
    bool variable = H5Tis_variable_str(type) > 0;
    size_t size = H5Tget_size(type);
    char *text = variable || size > MAX_TEXT_BYTES ? NULL : H5allocate_memory(size + 1, true);
    bool read =
        (variable || text) && H5Aread(attribute, type, variable ? (void *)&text : text) >= 0;
    if (read && text)
        fputs(text, out);
    H5free_memory(text);
    return read;
}

static bool print_numbers(hid_t attribute, bool real, int count, bool list, FILE *out)
{
    union {
        int64_t whole;
        double real;
    } values[MAX_LIST];
    if (H5Aread(attribute, real ? H5T_NATIVE_DOUBLE : H5T_NATIVE_INT64, values) < 0)
        return false;
    fputs(list ? "[" : "", out);
    for (int i = 0; i < count; i++) {
        fputs(i > 0 ? ", " : "", out);
        if (real)
            fputs(ua_real_text(values[i].real).text, out);
        else
            fprintf(out, "%" PRId64, values[i].whole);
    }
    fputs(list ? "]" : "", out);
    return true;
}

typedef struct {
    const ua_h5 *file;
    ua_settings *settings;
    ua_error *error;
    ua_status status;
} attribute_reader;

/* Takes one text, or up to MAX_LIST numbers. Anything else is some other program's. */
static herr_t read_attribute(hid_t group, const char *name, const H5A_info_t *info, void *context)
{
    (void)info;
    attribute_reader *r = context;
    char *value = NULL;
    size_t length;
    FILE *out = open_memstream(&value, &length);
    if (!out) {
        r->status = ua_fail_memory(r->error, name);
        return 1;
    }
    hid_t attribute = H5Aopen(group, name, H5P_DEFAULT);
    hid_t type = H5Aget_type(attribute), space = H5Aget_space(attribute);
    H5T_class_t kind = H5Tget_class(type);
    hssize_t count = H5Sget_simple_extent_npoints(space);
    bool list = H5Sget_simple_extent_ndims(space) > 0, text = kind == H5T_STRING && count == 1;
    bool numbers = (kind == H5T_INTEGER || kind == H5T_FLOAT || kind == H5T_ENUM) && count >= 0 &&
                   count <= MAX_LIST;
    if (attribute < 0 || (text && !print_text(attribute, type, out)) ||
        (numbers && !print_numbers(attribute, kind == H5T_FLOAT, (int)count, list, out)))
        r->status = ua_h5_fail(r->file, "read the attribute", name, r->error);
    if (fclose(out) != 0)
        r->status = ua_fail_memory(r->error, name);
    if (r->status == UA_OK && (text || numbers))
        r->status = ua_settings_set(r->settings, name, value, r->file->path.text, r->error);
    free(value);
    ua_h5_drop(space);
    ua_h5_drop(type);
    ua_h5_drop(attribute);
    return r->status != UA_OK;
}

ua_status ua_h5_read_attributes(ua_h5 *file, const char *group, ua_settings *settings,
                                ua_error *error)
{
    UA_H5_ENTER;
    hid_t id = H5Oopen(file->id, group, H5P_DEFAULT);
    if (id < 0)
        return ua_fail(error, UA_ERROR_INPUT, "%s: no group named %s", file->path.text, group);
    hid_t creation =
        H5Iget_type(id) == H5I_GROUP ? H5Gget_create_plist(id) : H5Dget_create_plist(id);
    unsigned order = 0;
    H5Pget_attr_creation_order(creation, &order);
    attribute_reader reader = {file, settings, error, UA_OK};
    if (H5Aiterate2(id, order & H5P_CRT_ORDER_TRACKED ? H5_INDEX_CRT_ORDER : H5_INDEX_NAME,
                    H5_ITER_INC, NULL, read_attribute, &reader) < 0)
        reader.status = ua_h5_fail(file, "read the attributes of", group, error);
    ua_h5_drop(creation);
    ua_h5_drop(id);
    return reader.status;
}
