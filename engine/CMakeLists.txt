lm_add_layer(engine USES lm_pdata)
