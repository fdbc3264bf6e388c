"""The words of surveillance tables in English, Indonesian, Portuguese, Spanish and a few more."""

import re
import unicodedata
from functools import lru_cache


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


YEAR = _set("year yr epiyear isoyear tahun thn ano anio anno")
MONTH = _set("month months yearmonth bulan bln mes meses mese")
WEEK = _set(
    "week weeks wk eweek epiweek isoweek yearweek weekofyear ew "
    "minggu pekan mg mgg semana semanas sem se settimana"
)
DAY = _set("day hari tanggal tgl dia")
START = _set("start starting begin beginning from awal mulai ini inicio inicial desde")
END = _set("end ending ended until to akhir selesai sampai berakhir fim fin final termino hasta")
DATE = _set(
    "date datetime time timestamp ds period tanggal tgl waktu periode data dt periodo fecha"
)
TIME = YEAR | MONTH | WEEK | DAY | DATE
EPIDEMIOLOGICAL = _set("epi epiweek epiyear ew mmwr cdc epidem epidemiological epidemiologica se")
ISO = _set("iso isoweek isoyear")
BOOKKEEPING = _set(
    "version versao updated update modified created upload uploaded downloaded extracted "
    "published atualizacao actualizacion diperbarui"
)
SEASON = _set("season musim temporada")
ONSET = _set("onset symptom symptoms sintomas sin sakit gejala")

DENGUE = _set("dengue dbd dhf denggi")
DENGUE_FORMS = DENGUE | _set("dd df dss denv a90 a91 a97")
CASES = DENGUE | _set(
    "cases case kasus penderita pasien casos caso notifications notified notificacoes notificados "
    "confirmed suspected probable confirmados provaveis probables sospechosos suspeitos suspek "
    "positif dd df dss kes casi"
)
AMOUNT = _set("total count counts number num n value jumlah jml nilai quantidade cantidad valor")
CUMULATIVE = _set("cumulative cum cumul ytd accum kumulatif acumulado acumulados acum")
OTHER_DISEASES = _set("malaria zika chikungunya chik measles campak cholera influenza covid")
POPULATION = _set("population pop penduduk populasi populacao poblacion habitantes inhabitants")
NOT_CASES = (
    OTHER_DISEASES
    | POPULATION
    | _set(
        "death deaths dead died fatal meninggal kematian mati obitos obito mortes muertes "
        "defunciones fallecidos cfr est estimate estimated estimates estimados estimasi predicted "
        "forecast rate ir incidence insidensi incidencia taxa tasa percent pct persen 100 100000 "
        "min max mean average avg median lag previous rain rainfall precipitation hujan chuva "
        "lluvia precipitacao temp temperature suhu temperatura humidity kelembaban umidade humedad "
        "age umur usia idade edad"
    )
)
NOT_A_HEAD_COUNT = _set(
    "density kepadatan densidade densidad growth per rate percent pct thousand thousands million "
    "millions ribu juta mil miles log 000 1000"
)
CODE = _set("id code kode kd cod codigo geocode ibge ubigeo zip postcode cep index no nomor")
AGE = _set("age umur usia idade edad")
SEX = _set("sex gender sexo genero kelamin jk jantina")
PERSONAL = _set(
    "birth birthdate dob born lahir nasc nascimento nacimiento surname apellido apellidos "
    "sobrenome address alamat endereco direccion phone telepon telefone telefono nik dni cpf"
)
PATIENT = _set("patient pasien paciente pesakit case caso")
RESULT = _set(
    "serotype type class classification status result igm igg ns1 pcr serotipo sorotipo tipo "
    "clasificacion classificacao estatus resultado hasil"
)
NAME = _set("name nama nome nombre nombres")

PLACE = _set(
    "location loc place area region province state district subdistrict city county municipality "
    "village ward country regency orgunit ou organisation adm admin facility hospital "
    "geocode wilayah daerah lokasi "
    "provinsi propinsi kabupaten kab kota kabkota kecamatan kec kelurahan desa puskesmas municipio "
    "localidade localidad estado uf regiao bairro cidade pais departamento provincia distrito "
    "ciudad comuna canton entidad barrio negeri regione"
)
LEVEL = _set("level res resolution tingkat nivel")
DISEASE = _set("disease diagnosis dx penyakit diagnosa agravo doenca enfermedad evento")
INDICATOR = _set(
    "indicator variable measure metric dataelement indikator variabel indicador variavel"
)

_TOTAL = re.compile(
    r"\W*((grand|sub).?)?(totals?|totais|jumlah|jml|rata.rata)\b.*|.* total"
    r"|(sum|soma|suma|average|mean|media|promedio|overall|keseluruhan|l ?\+ ?p)\W*"
    r"|(all|both)( (ages|areas|districts|provinces|regions|serotypes|sexes))?"
    r"|(semua|seluruh|todos|todas|ambos)( [\w ]+)?(?<!santos)|national|nasional|nacional"
)
_UNKNOWN = re.compile(r".*\b(ign|ignorado|em branco|unknown|tidak diketahui|desconocid[oa])\b.*")
_JOINED = "period|week|start|end|date|dengue|total|cases?|count|value"

# East Asian keyboards type letters and digits twice as wide.
FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
ZERO = _set("zero nil none nihil nol cero nenhum ninguno")
# As software writes them. Nan, the Thai province, is not among them.
NULLS = _set("NA N/A #N/A <NA> NaN nan NULL null None")
DASHES = _set("- -- – — −")
MISSING = DASHES | {
    "",
    *_set("na n/a n.a. n.a #n/a <na> nan null none nd n/d n.d. s/d s/i nr . .. ... … ? missing"),
    *("no data", "not available", "tidak ada data", "sem dados", "sin datos", "sin dato"),
}

MONTH_NUMBERS = {
    name: number
    for number, names in enumerate(
        (
            "jan january januari janeiro ene enero",
            "feb february februari pebruari peb fev fevereiro febrero",
            "mar march maret mrt marco marzo",
            "apr april abr abril",
            "may mei mai maio mayo",
            "jun june juni junho junio",
            "jul july juli julho julio",
            "aug august agu ags agt agst agus agust agustus ago agosto",
            "sep sept september set setembro septiembre setiembre",
            "oct october okt oktober out outubro octubre",
            "nov november nop nopember novembro noviembre",
            "dec december des desember dez dezembro dic diciembre",
        ),
        start=1,
    )
    for name in names.split()
}

# Chinese and Thai put no spaces between words, so these are found within a cell.
_IN_ENGLISH = {
    word: english
    for english, foreign in {
        "year": "年 年份 年度 ปี พ.ศ.",
        "month": "月 月份 เดือน",
        "week": "週 周 週別 สัปดาห์",
        "date": "日期 วันที่",
        "onset date": "發病日 发病日期 วันเริ่มป่วย",
        "birth date": "出生日期 วันเกิด",
        "cases": "病例數 病例数 個案數 发病数 ผู้ป่วย 報告数 報告",
        "count": "จำนวน",
        "deaths": "死亡 เสียชีวิต ตาย",
        "rate": "率 อัตรา 定当",
        "population": "人口 ประชากร",
        "area": "地區 地区 縣市 县市 鄉鎮 省份 都道府県 県 จังหวัด อำเภอ",
        "disease": "病名 疾病",
        "dengue": "デング熱 登革熱 登革热 ไข้เลือดออก",
        "age": "年齡 年龄 อายุ",
        "sex": "性別 性别 เพศ",
        "name": "姓名",
        "total": "合計 合计 總計 总计 総数 總數 总数 รวม",
        "jan": "มกราคม ม.ค.",
        "feb": "กุมภาพันธ์ ก.พ.",
        "mar": "มีนาคม มี.ค.",
        "apr": "เมษายน เม.ย.",
        "may": "พฤษภาคม พ.ค.",
        "jun": "มิถุนายน มิ.ย.",
        "jul": "กรกฎาคม ก.ค.",
        "aug": "สิงหาคม ส.ค.",
        "sep": "กันยายน ก.ย.",
        "oct": "ตุลาคม ต.ค.",
        "nov": "พฤศจิกายน พ.ย.",
        "dec": "ธันวาคม ธ.ค.",
    }.items()
    for word in foreign.split()
}
FOREIGN_WORD = re.compile("|".join(map(re.escape, sorted(_IN_ENGLISH, key=len, reverse=True))))


def in_english(text: str) -> str:
    """`text` with the Chinese and Thai words that are known put into English."""
    return text if text.isascii() else FOREIGN_WORD.sub(lambda m: f" {_IN_ENGLISH[m[0]]} ", text)


def fold(text: str) -> str:
    """`text` without case, accents or stray spaces."""
    if not text.isascii():
        parts = unicodedata.normalize("NFD", text.translate(FULL_WIDTH))
        text = "".join(part for part in parts if not unicodedata.combining(part))
    return " ".join(text.casefold().split())


def spaced(name: str) -> str:
    """Spaces between words that are run together, as in StartDate and STARTDATE."""
    if re.fullmatch(f"(?i)({_JOINED})+(date|count|value|cases)", name):
        return " ".join(re.findall(f"(?i){_JOINED}", name))
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)


@lru_cache(maxsize=4096)
def words(name: str) -> frozenset[str]:
    """The words of a column's name, whether it is written with spaces, underscores or capitals."""
    name = in_english(name)
    return frozenset(re.findall(r"[a-z]+|\d+", f"{fold(spaced(name))} {fold(name)}"))


def is_total(text: str) -> bool:
    return bool(_TOTAL.fullmatch(fold(in_english(text[:100]))))


def is_unknown(text: str) -> bool:
    return bool(_UNKNOWN.fullmatch(fold(text[:100])))


def is_unnamed(label: str) -> bool:
    """Whether a label is blank, or only a mark such as a dash. NA and Nan may be places."""
    return is_missing(label) and not any(map(str.isalpha, label))


def is_missing(text: str) -> bool:
    return text.lower() in MISSING
