# Eight code-completion users share one machine.
# Service times are the Azure 2023 trace's output lengths at 16 tokens a slot; users and arrivals are synthetic.
# Trace: Azure/AzurePublicDataset, CC BY 4.0. Patel, Choukse, Zhang, Shah, Goiri, Maleki and Bianchini,
# "Splitwise: Efficient generative LLM inference using phase splitting", ISCA 2024.
slot: 500ms
capacity: 1
networks:
  code:
    capacity: 1
    service: {pmf: [0.62524096, 0.19628076, 0.05930378, 0.03900669, 0.02097744, 0.01349359, 0.00975167, 0.00623653, 0.00419549, 0.00430888, 0.00283479, 0.00170087, 0.00283479, 0.00192766, 0.00113392, 0.0013607, 0.00102052, 0.00090713, 0.00090713, 0.00102052, 0.00011339, 0.00034017, 0.00022678, 0.00022678, 0.00056696, 0.00045357, 0, 0.00022678, 0, 0.00011339, 0.00011339, 0.00011339, 0.00011339, 0, 0.00011339, 0, 0.00022678, 0.00022678, 0, 0.00022678, 0, 0.00011339, 0.00011339, 0.00011339, 0.00011339, 0, 0, 0, 0.00034017, 0.00011339, 0, 0.00034017, 0.00022678, 0, 0.00011339, 0.00011339, 0, 0.00011339, 0.00011339, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0.00011339, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0.00011339]}
    users:
      u1: {weight: 3, arrival: 0.0554}
      u2: {weight: 3, arrival: 0.0367}
      u3: {weight: 3, arrival: 0.0255}
      u4: {weight: 4, arrival: 0.0243}
      u5: {weight: 2, arrival: 0.0646}
      u6: {weight: 4, arrival: 0.0699}
      u7: {weight: 3, arrival: 0.0538}
      u8: {weight: 1, arrival: 0.0602}
