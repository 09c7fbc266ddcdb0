#include "control/feature.h"

#include <string.h>

extern const struct lm_feature lm_core_feature, lm_dm_feature, lm_pool_feature, lm_volume_feature,
	lm_disk_feature, lm_snapshot_feature, lm_era_feature, lm_clone_feature, lm_check_feature,
	lm_repair_feature, lm_adopt_feature, lm_config_feature, lm_export_feature,
	lm_monitor_feature;

const struct lm_feature *const lm_features[] = {
	&lm_core_feature,   &lm_dm_feature,	 &lm_pool_feature,
	&lm_volume_feature, &lm_disk_feature,	 &lm_snapshot_feature,
	&lm_clone_feature,  &lm_era_feature,	 &lm_check_feature,
	&lm_repair_feature, &lm_adopt_feature,	 &lm_config_feature,
	&lm_export_feature, &lm_monitor_feature, NULL,
};

const struct lm_method *lm_method_find(const char *name)
{
	for (const struct lm_feature *const *feature = lm_features; *feature; feature++)
		for (const struct lm_method *method = (*feature)->methods; method && method->name;
		     method++)
			if (strcmp(method->name, name) == 0)
				return method;
	return NULL;
}

const struct lm_subtype *lm_subtype_find(const char *name)
{
	for (const struct lm_feature *const *feature = lm_features; *feature; feature++)
		for (const struct lm_subtype *subtype = (*feature)->subtypes;
		     subtype && subtype->name; subtype++)
			if (strcmp(subtype->name, name) == 0)
				return subtype;
	return NULL;
}

const struct lm_intent_type *lm_intent_type_find(const char *kind)
{
	for (const struct lm_feature *const *feature = lm_features; *feature; feature++)
		for (const struct lm_intent_type *type = (*feature)->intents; type && type->kind;
		     type++)
			if (strcmp(type->kind, kind) == 0)
				return type;
	return NULL;
}

int lm_features_before_activation(struct lm_call *call, const struct lm_record *device,
				  GError **error)
{
	int r = 0;

	for (const struct lm_feature *const *feature = lm_features; *feature && r == 0; feature++)
		if ((*feature)->before_activation)
			r = (*feature)->before_activation(call, device, error);
	return r;
}

int lm_features_before_change(struct lm_call *call, const struct lm_change *change, GError **error)
{
	int r = 0;

	for (const struct lm_feature *const *feature = lm_features; *feature && r == 0; feature++)
		if ((*feature)->before_change)
			r = (*feature)->before_change(call, change, error);
	return r;
}

int lm_features_check_name_unneeded(struct lm_call *call, const struct lm_record *device,
				    GError **error)
{
	int r = 0;

	for (const struct lm_feature *const *feature = lm_features; *feature && r == 0; feature++)
		if ((*feature)->check_name_unneeded)
			r = (*feature)->check_name_unneeded(call, device, error);
	return r;
}
